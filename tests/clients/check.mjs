// Runs `sovereign-echo check`.

import { execFile } from "node:child_process";
import { ECHO } from "./server.mjs";

export function run(...words) {
  return new Promise((resolve) => execFile(ECHO, ["check", ...words], (failure, stdout, stderr) => resolve({ code: failure?.code ?? 0, stdout, stderr })));
}

/** `having` gives the ids of the rules with a status, and `failures` says in full why those have failed. */
export async function check(kind, ...words) {
  const { code, stdout, stderr } = await run(kind, "--format", "json", ...words);
  if (!stdout) throw new Error(stderr);
  const { rules } = JSON.parse(stdout);
  const having = (wanted) => rules.filter(({ status }) => status === wanted).map(({ id }) => id);
  return { code, having, failures: JSON.stringify(rules.filter(({ status }) => status === "failed"), null, 1) };
}
