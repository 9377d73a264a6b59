// Starts the servers that scripts/test-clients has built.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";

export const ECHO = process.env.SOVEREIGN_ECHO;

/** Resolves to its WebSocket URL, and a promise of the admin page's. The server stops with the test. */
export const startEcho = (test, ...flags) => start(ECHO, test, ...flags);

export async function start(program, test, ...flags) {
  const child = spawn(program, flags.includes("--listen") ? flags : ["--listen", "127.0.0.1:0", ...flags], { stdio: ["ignore", "pipe", "pipe"] });
  const admin = new Promise((resolve) => {
    createInterface(child.stderr).on("line", (line) => line.includes("admin page at") && resolve(line.split(" ").at(-1)));
  });
  test.after(() => child.kill("SIGKILL"));
  const [line] = await once(createInterface(child.stdout), "line");
  return { url: line.replace("listening on ", ""), child, admin };
}
