// Starts the echo server that scripts/test-clients has built.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";

export const ECHO = process.env.SOVEREIGN_ECHO;

/** Resolves to its WebSocket URL. The server stops with the test. */
export async function startEcho(test, ...flags) {
  const child = spawn(ECHO, ["--listen", "127.0.0.1:0", ...flags], { stdio: ["ignore", "pipe", "ignore"] });
  test.after(() => child.kill("SIGKILL"));
  const [line] = await once(createInterface(child.stdout), "line");
  return { url: line.replace("listening on ", ""), child };
}
