// The playground in Chromium. With SCREENSHOTS=FOLDER it also saves pictures.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import test from "node:test";
import { browser } from "./browser.mjs";
import { ECHO, start, startEcho } from "./server.mjs";

/** The test fails if the page throws, breaks its policy or asks another origin for anything. */
async function open(t, { flags = [], ...options } = {}) {
  const { url, child } = await startEcho(t, ...flags);
  const home = new URL("/", url.replace("ws", "http")).href;
  const page = await browser.newPage({ viewport: { width: 1180, height: 800 }, ...options });
  const problems = [];
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("console", (line) => line.type() === "error" && problems.push(line.text()));
  page.on("request", (request) => request.url().startsWith(home) || problems.push(request.url()));
  t.after(() => page.close().then(() => assert.deepEqual(problems, [])));
  const response = await page.goto(home);
  await page.getByRole("button", { name: "Garbage" }).waitFor();
  return {
    page,
    url,
    problems,
    child,
    response,
    click: (name) => page.getByRole("button", { name, exact: true }).click(),
    /** Waits for a row that holds all these texts. */
    async row(...texts) {
      const row = texts.reduce((rows, hasText) => rows.filter({ hasText }), page.locator("#timeline > li")).first();
      await row.waitFor();
      return row;
    },
    async photograph(name) {
      if (process.env.SCREENSHOTS) await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`) });
    },
  };
}

test("each mistake stands beside its error, and the connection lives on", async (t) => {
  const { page, click, row, response } = await open(t);
  assert.match(response.headers()["content-security-policy"], /^default-src 'none'; script-src 'self';/);
  await click("Connect");
  for (const [mistake, ...texts] of [
    ["Malformed", "→ MESSAGE_SEND", "req-1", "ERROR 3001"],
    ["Unknown type", "→ Type 999", "ERROR 3002"],
    ["Oversized", "ERROR 3003", "65536"],
    ["Garbage", "→ Not an envelope", "ERROR 3005"],
    ["Text frame", "→ Text frame", "ERROR 3005"],
  ]) {
    await click(mistake);
    await row(...texts);
  }
  await click("Send");
  const echo = await row("← MESSAGE_SEND", "Hello, Sovereign");
  await echo.locator(".reply summary").click();
  assert.match(await echo.locator(".reply pre").innerText(), /^08 14 12 05 72 65 71 2d/);
  assert.equal(await page.locator("#timeline > li").count(), 6);
  await click("Disconnect");
  await row("Closed with 1000");
});

test("a burst gets 3004, whose wait counts down", async (t) => {
  const { page, click, row } = await open(t, { flags: ["--rate", "1"] });
  await page.clock.install({ time: 0 });
  await page.clock.pauseAt(60_000);
  await click("Burst");
  await row("ERROR 3004", "Retry in");
  const countdown = page.locator(".countdown").first();
  const left = async () => Number((await countdown.innerText()).match(/\d+/));
  await page.locator("#timeline > li.warn:first-child").waitFor();
  const before = await left();
  await page.clock.runFor(100);
  assert.equal(await left(), Math.max(before - 100, 0));
  await page.clock.runFor(1000);
  assert.equal(await countdown.innerText(), "You may retry now");
});

test("every catalog error can be rehearsed, and a fatal one explains its close code", async (t) => {
  const { page, click, row } = await open(t, { flags: ["--burst", "1000"] });
  const { errors, close_codes } = await page.evaluate(async () => (await fetch("playground/catalog.json")).json());
  assert.ok(Object.keys(errors).length >= 27);
  for (const [code, { name, advice, close_code }] of Object.entries(errors)) {
    await click("Clear");
    await page.locator("#code").selectOption(code);
    await click("Rehearse");
    await row(`error:${code}`, `ERROR ${code} ${name}`, advice);
    if (close_code) await row(`Closed with ${close_code}`, close_codes[close_code].advice);
  }
});

test("every type that a client sends can be composed", async (t) => {
  const { page, click, row } = await open(t, { flags: ["--burst", "1000"] });
  const types = await page.locator("#type option").allInnerTexts();
  assert.equal(types.length, 16);
  for (const type of types) {
    await page.locator("#type").selectOption(type);
    for (const input of await page.locator("#fields input").all()) await input.fill("42");
    await click("Send");
    await row(`→ ${type}`, "42", { PING: "← PONG", PONG: "gets no reply" }[type] ?? `← ${type}`);
  }
});

test("markup in a message stays text", async (t) => {
  const { page, click, row } = await open(t);
  const markup = `<img src=x onerror="document.title='run'"><b>zoë</b>`;
  for (const name of ["conversation_id", "encrypted_payload"]) await page.getByLabel(name).fill(markup);
  await click("Send");
  const echo = await row("← MESSAGE_SEND");
  assert.equal((await echo.innerText()).split(markup).length - 1, 4);
  assert.equal(await echo.locator("img, b").count(), 0);
});

test("it works by keyboard alone", async (t) => {
  const { page, row } = await open(t);
  const press = async (...keys) => {
    for (const key of keys) await page.keyboard.press(key);
  };
  await press("Tab", "Enter");
  await page.getByText("Connected to").waitFor();
  await press("Tab", "Tab", "k", "Enter");
  await row("← MESSAGE_SEND", '"k"');
  await press("Tab", "Tab", "Tab", "Tab", "Space");
  await row("ERROR 3001");
  await press(...Array(6).fill("Tab"), "ArrowDown", "Tab", "Enter");
  await row("Closed with 4004");
  await page.getByRole("button", { name: "Clear" }).focus();
  await press("Tab", "Enter");
  assert.equal(await page.locator("details[open]").count(), 1);
});

test("it fits a phone", async (t) => {
  const { page, click, row, photograph } = await open(t, { viewport: { width: 320, height: 1500 }, colorScheme: "dark" });
  await page.getByLabel("conversation_id").fill("w".repeat(200));
  await click("Send");
  await click("Oversized");
  await (await row("ERROR 3003")).locator("summary").last().click();
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 320);
  await photograph("phone");
});

test("it works over TLS, and shows the shutdown", async (t) => {
  const folder = mkdtempSync(join(tmpdir(), "playground-"));
  t.after(() => rmSync(folder, { recursive: true }));
  const [cert, key] = [join(folder, "cert.pem"), join(folder, "key.pem")];
  const request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=localhost", "-out", cert, "-keyout", key];
  execFileSync("openssl", request, { stdio: "ignore" });
  const { page, child, click, row } = await open(t, { flags: ["--tls-cert", cert, "--tls-key", key], ignoreHTTPSErrors: true });
  await click("Send");
  await row("← MESSAGE_SEND");
  await page.getByText("Connected to wss://").waitFor();
  child.kill("SIGTERM");
  await row("ERROR 9003");
  await row("Closed with 4006");
});

test("the timeline shows the newest first", async (t) => {
  const { page, click, row, photograph } = await open(t);
  await click("Send");
  await click("Oversized");
  await page.locator("#code").selectOption("1005");
  await click("Rehearse");
  await row("Closed with 4004");
  const titles = await page.locator(".reply h3").allInnerTexts();
  assert.deepEqual(titles, ["Closed with 4004 SESSION_ENDED", "← ERROR 1005 SessionRevoked", "← ERROR 3003 MessageTooLarge", "← MESSAGE_SEND"]);
  await photograph("playground");
});

test("it logs in where the server requires that", async (t) => {
  const { page, click, row, photograph } = await open(t, { flags: ["--login", "any"] });
  await click("Send");
  await row("ERROR 3002", "Log in first");
  await click("Log in");
  await row("← AUTH_SUCCESS", "session_token");
  assert.equal(await page.locator("#status").innerText(), "Logged in as ada");
  await click("Send");
  await row("← MESSAGE_SEND");
  await photograph("login");
});

test("one's own bytes are sent as they are, and it says where they fail", async (t) => {
  const { page, click, row } = await open(t);
  for (const [notation, kind, bytes, reading, reply] of [
    ["hex", "binary", "0x08,0x3c, 12 0161", 'PING · request_id: "a"', "← PONG"],
    ["base64", "binary", "CBQSAWIaAgp/", "MessageSend fails at byte 0: conversation_id needs 127 bytes, and 0 follow.", "ERROR 3001"],
    ["hex", "binary", "08 14 12 01 ff", "Envelope fails at byte 2: request_id is not UTF-8.", "ERROR 3005"],
    ["hex", "text", "6869", "A text frame", "ERROR 3005"],
    ["hex", "text", "ff", "only UTF-8"],
    ["hex", "binary", "zz", "not pairs of hex digits"],
  ]) {
    await click("Clear");
    await page.getByLabel("Written as").selectOption(notation);
    await page.getByLabel("Sent as", { exact: false }).last().selectOption(kind);
    await page.getByLabel("The whole frame").fill(bytes);
    await page.locator("#raw-reading", { hasText: reading }).waitFor();
    await click("Send frame");
    if (reply) await row(reply);
    else assert.equal(await page.locator("#timeline > li").count(), 0);
  }
});

test("a flood is folded, keeps its errors, and can be filtered", async (t) => {
  const { page, click, row } = await open(t, { flags: ["--burst", "1000", "--rate", "1000"] });
  await click("Malformed");
  await row("ERROR 3001");
  await click("Burst");
  await row("150 times");
  await row("get no 3004");
  await page.evaluate(() => {
    for (let number = 0; number < 250; number++) {
      document.querySelector("[name=conversation_id]").value = number;
      document.querySelector("#compose").requestSubmit();
    }
  });
  await page.getByText("Old rows that have been removed: 52.").waitFor();
  await page.getByLabel("Filter").fill("error");
  assert.deepEqual(await page.locator("#timeline > li:visible .reply h3").allInnerTexts(), ["← ERROR 3001 MalformedMessage"]);
});

test("a close is rehearsed in view, behind the error that leads to it", async (t) => {
  const { page, click, row } = await open(t, { viewport: { width: 1280, height: 800 } });
  for (const [code, ...texts] of [["close:4004", "ERROR 1002", "Closed with 4004"], ["close:1006", "Closed with 1006"], ["close:1013", "Closed with 1013"], ["unknown", "No catalog has this code"]]) {
    await page.locator("#code").selectOption(code);
    await click("Rehearse");
    for (const text of texts) {
      const { y } = await (await row(text)).boundingBox();
      assert.ok(y > 0 && y < 700);
    }
  }
});

test("it follows a restart, says what was not sent, and keeps its connection alive", async (t) => {
  const { page, url, child, problems, click, row } = await open(t);
  child.kill("SIGKILL");
  await once(child, "exit");
  await click("Send");
  await row("→ MESSAGE_SEND", "Not sent");
  assert.match(problems.pop(), /WebSocket connection/);
  await start(ECHO, t, "--listen", new URL(url).host, "--login", "any", "--pace", "5s");
  await page.clock.install();
  const [socket] = await Promise.all([page.waitForEvent("websocket"), click("Burst")]);
  await row("This server paces");
  await click("Log in");
  await row("← AUTH_SUCCESS");
  await Promise.all([socket.waitForEvent("framereceived", ({ payload }) => payload.includes("heartbeat")), page.clock.runFor(30_000)]);
});

test("long and spaced values can be read whole, and what was typed stays", async (t) => {
  const { page, click, row } = await open(t);
  const text = `a   b${"x".repeat(20_000)}end`;
  await page.getByLabel("encrypted_payload").fill(text);
  await page.locator("#type").selectOption("PING");
  await page.getByLabel("timestamp").fill("9223372036854775807");
  await click("Send");
  await row("← PONG", "9223372036854775807");
  await page.locator("#type").selectOption("MESSAGE_SEND");
  await click("Send");
  const echo = await row("← MESSAGE_SEND");
  assert.ok((await echo.innerText()).includes(text) && (await echo.boundingBox()).height < 400);
});

test("two tabs chat through --mode relay", async (t) => {
  const { page, click, row } = await open(t, { flags: ["--mode", "relay"], viewport: { width: 320, height: 800 } });
  const other = await browser.newPage();
  t.after(() => other.close());
  await other.goto(page.url());
  await other.getByRole("button", { name: "Log in" }).click();
  await other.getByText("Logged in as ada").waitFor();
  await page.locator("#username").fill("w".repeat(200));
  await click("Log in");
  await click("Send");
  await row("→ MESSAGE_SEND", "← MESSAGE_RECEIVE");
  await other.locator("#timeline > li", { hasText: "Hello, Sovereign" }).getByText("← MESSAGE_RECEIVE").waitFor();
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 320);
});
