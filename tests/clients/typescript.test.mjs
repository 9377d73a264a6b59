// The example in docs/clients.md, and the export that it imports.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { copyFileSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import test from "node:test";
import { ECHO, startEcho } from "./server.mjs";

test("the guide's client compiles strictly and prints what the guide says", async (t) => {
  const guide = readFileSync("../../docs/clients.md", "utf8");
  const block = (language) => guide.split(`\`\`\`${language}\n`)[1].split("```")[0];
  const cwd = mkdtempSync(join(tmpdir(), "client-"));
  t.after(() => rmSync(cwd, { recursive: true }));
  const run = (program, ...flags) => execFileSync(program, flags, { cwd, encoding: "utf8", timeout: 120_000 });
  symlinkSync(resolve("node_modules"), join(cwd, "node_modules"));
  copyFileSync("../../proto/messages.proto", join(cwd, "messages.proto"));
  writeFileSync(join(cwd, "client.mts"), block("ts"));
  writeFileSync(join(cwd, "errors.mts"), run(ECHO, "catalog", "--format", "typescript"));

  run("npx", "tsc", "--strict", "--module", "nodenext", "--types", "node", "client.mts");
  const { url } = await startEcho(t);
  assert.equal(run("node", "--no-warnings", "--experimental-websocket", "client.mjs", url), block("text"));
});
