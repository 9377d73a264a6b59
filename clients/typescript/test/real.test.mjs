// The package against the real servers, in Node, in Chromium and without the globals that Hermes lacks.

import { buildSync } from "esbuild";
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import test from "node:test";
import { runInNewContext } from "node:vm";
import { gzipSync } from "node:zlib";
import { chromium } from "playwright-core";
import WebSocket from "ws";
import { check } from "../../../tests/clients/check.mjs";
import { start, startEcho } from "../../../tests/clients/server.mjs";
import * as sovereign from "../dist/esm/index.js";

const bundle = buildSync({ entryPoints: ["dist/esm/index.js"], bundle: true, minify: true, globalName: "sovereign", write: false }).outputFiles[0].text;

function scratch(t) {
  const folder = mkdtempSync(join(tmpdir(), "client-"));
  t.after(() => rmSync(folder, { recursive: true }));
  return folder;
}

/** Flushes an offline outbox that is far beyond the burst. It runs in each runtime, so it uses nothing from outside. */
async function flush({ Client }, url, WebSocket) {
  const client = new Client({ url, WebSocket, login: (request) => request("AUTH_REQUEST", { username: "ada" }) });
  const [names, replies] = [Array.from({ length: 60 }, (_, number) => `é😀%${number}`), []];
  const calls = names.map((conversationId) => client.send("MESSAGE_SEND", { conversationId }).then(({ reply }) => replies.push(reply.message.conversationId)));
  const last = [client.send("MLS_COMMIT", {}), client.send("MESSAGE_SEND", { conversationId: "error:2002" })];
  client.open();
  const [commit, refused] = await Promise.all([...last, ...calls]);
  client.close();
  return JSON.stringify([replies.join() === names.join(), commit.status, refused.error.code]);
}
const FLUSHED = '[true,"sent",2002]';

test("in Node, through the gateway", async (t) => {
  const echo = await startEcho(t, "--login", "any", "--rate", "1000", "--burst", "1000");
  const { url } = await start(process.env.SOVEREIGN_GATEWAY, t, "--upstream", echo.url, "--pace", "off");
  assert.equal(await flush(sovereign, url, WebSocket), FLUSHED);
});

test("in Chromium", async (t) => {
  const { url } = await startEcho(t, "--login", "any");
  const executablePath = process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
  const browser = await chromium.launch({ executablePath, args: ["--disable-background-networking", "--disable-component-update"] });
  t.after(() => browser.close());
  const page = await browser.newPage();
  await page.goto(new URL("/healthz", url.replace("ws", "http")).href);
  assert.equal(await page.evaluate(`${bundle}; (${flush})(sovereign, "${url}")`), FLUSHED);
});

test("without EventTarget, TextDecoder or crypto; it compiles for Hermes, and is small", async (t) => {
  const { url } = await startEcho(t, "--login", "any");
  const globals = { setTimeout, clearTimeout, console, WebSocket, url };
  assert.equal(await runInNewContext(`${bundle}; (${flush})(sovereign, url)`, globals), FLUSHED);
  const file = join(scratch(t), "bundle.js");
  writeFileSync(file, bundle);
  const platform = { linux: "linux64", darwin: "osx", win32: "win64" }[process.platform];
  execFileSync(`node_modules/hermes-compiler/hermesc/${platform}-bin/hermesc`, ["-w", "-emit-binary", "-out", `${file}.hbc`, file]);
  t.diagnostic(`${gzipSync(bundle).length} bytes, minified and gzipped`);
  assert.ok(gzipSync(bundle).length < 25 * 1024);
});

test("the tarball installs in an empty folder, and the README's first program runs", async (t) => {
  const [cwd, { url }] = [scratch(t), await startEcho(t, "--login", "any")];
  const run = (program, ...words) => execFileSync(program, words, { cwd, encoding: "utf8", timeout: 120_000 });
  run("npm", "pack", "--ignore-scripts", "--silent", resolve("."));
  writeFileSync(join(cwd, "package.json"), "{}");
  run("npm", "install", "--no-audit", "--no-fund", "./sovereign-envelope-client-0.1.1.tgz");
  const program = readFileSync("README.md", "utf8").split("```js\n")[1].split("```")[0].replace("ws://127.0.0.1:8080/ws", url);
  writeFileSync(join(cwd, "first.mts"), program);
  writeFileSync(join(cwd, "second.cts"), 'import { ErrorCode } from "sovereign-envelope-client"; console.log(ErrorCode.RateLimited);');
  run(resolve("node_modules/.bin/tsc"), "--strict", "--module", "nodenext", "first.mts", "second.cts");
  assert.equal(run("node", "--experimental-websocket", "--no-warnings", "first.mjs"), "answered\n");
  assert.equal(run("node", "second.cjs"), "3004\n");
});

for (const command of [["node", "examples/chat.mjs"], [process.env.SOVEREIGN_CHAT]]) {
  test(`${command.at(-1).split("/").at(-1)} keeps every rule of the conformance check`, async () => {
    const { code, having, failures } = await check("client", "--strict", "--", ...command);
    assert.deepEqual([code, having("not_tried")], [0, ["client-heartbeat", "client-silent-server"]], failures);
  });
}
