// The catalog's TypeScript export.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import test from "node:test";
import { ECHO } from "./server.mjs";

test("the export compiles strictly, and gives each close code its action", async (t) => {
  const cwd = mkdtempSync(join(tmpdir(), "export-"));
  t.after(() => rmSync(cwd, { recursive: true }));
  writeFileSync(join(cwd, "errors.mts"), execFileSync(ECHO, ["catalog", "--format", "typescript"]));
  execFileSync(resolve("node_modules/.bin/tsc"), ["--strict", "--module", "nodenext", "errors.mts"], { cwd });
  const { CLOSE_CODES, ERRORS, ErrorCode } = await import(join(cwd, "errors.mjs"));
  assert.equal(ERRORS[ErrorCode.RateLimited].retry, "after_wait");
  assert.deepEqual([1006, 1013, 4004, 4005, 4900].map((code) => CLOSE_CODES[code].action), ["reconnect", "reconnect", "log_in_again", "stop", "go_by_error"]);
});
