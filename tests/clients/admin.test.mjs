// The admin page in Chromium, for a gateway before a relay whose ids are UUIDs.
// With SCREENSHOTS=FOLDER it also saves pictures, after $TRAFFIC_SECONDS.

import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import test from "node:test";
import WebSocket from "ws";
import { browser } from "./browser.mjs";
import { envelope } from "./messages.mjs";
import { start } from "./server.mjs";
import { startRelay } from "./uuid_relay.mjs";

const HOSTILE = "<img src=x onerror=alert(1)>";

/** Without a request id, the relay's answer is a push. */
const post = (requestId, conversationId = "") => envelope("MESSAGE_SEND", "MessageSend", { conversationId, encryptedPayload: Buffer.from("secret") }, requestId);

async function open(t, flags = [], options = {}) {
  const relay = await startRelay(t);
  const settings = ["--upstream", relay.url, "--admin", "127.0.0.1:0", "--pace", "off", "--redeliver", "1h"];
  const { url, admin, child } = await start(process.env.SOVEREIGN_GATEWAY, t, ...settings, ...flags);
  const [page, site] = [await browser.newPage({ viewport: { width: 1180, height: 800 }, ...options }), await browser.newPage()];
  const [home, problems] = [await admin, []];
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("request", (request) => request.url().startsWith(home) || problems.push(request.url()));
  t.after(() => Promise.all([page.close(), site.close()]).then(() => assert.deepEqual(problems, [])));
  await page.goto(home);
  // Another site in the same browser: the server's public port.
  await site.goto(new URL("/healthz", url.replace("ws", "http")).href);

  async function logIn(username, everyMs, message = post("post")) {
    const socket = new WebSocket(url, "sovereign.v1").on("error", () => {});
    await once(socket, "open");
    socket.send(envelope("AUTH_REQUEST", "AuthRequest", { username }, "login"));
    await once(socket, "message");
    const timer = everyMs && setInterval(() => socket.send(message), everyMs);
    return socket.on("close", () => clearInterval(timer));
  }
  const row = (list, hasText) => page.locator(`#${list} li`, { hasText });
  const confirm = (name) => page.getByRole("dialog").getByRole("button", { name, exact: true }).click();
  const status = async () => (await fetch(`${home}api/status`)).json();
  return { home, page, site, relay, child, logIn, row, confirm, status };
}

test("it lists everybody, as text, and a ban by name hits its person", async (t) => {
  const { page, relay, logIn, row, confirm } = await open(t);
  const seconds = Number(process.env.TRAFFIC_SECONDS ?? 0);
  const [eve] = [await logIn("eve", 5000), await logIn("hasty", 24), await logIn(HOSTILE, 1500, Buffer.of(255))];
  for (let number = 0; number < 30; number++) {
    await logIn(`user-${number}`, 400 + 20 * number);
    await page.waitForTimeout((1000 * seconds) / 30);
  }
  await page.getByText(/^3004 RateLimited/).waitFor();
  await page.locator("#connection-list li:first-child", { hasText: "hasty" }).waitFor();
  await page.getByRole("button", { name: "Next" }).click();
  await page.getByText("26 to 33 of 33").waitFor();
  await page.getByLabel("Sort by").selectOption("errors");
  await row("connection-list", HOSTILE).waitFor();
  assert.equal(await page.locator("#health").textContent(), "Healthy");
  assert.equal(await page.locator("img").count(), 0);

  await page.getByLabel("Whom to ban").fill(" “Eve” ");
  await page.getByLabel("Whom to ban").press("Enter");
  await page.getByLabel("Length", { exact: false }).last().selectOption("forever");
  await page.getByLabel("Reason").fill("spam");
  const [[code]] = await Promise.all([once(eve, "close"), confirm("Ban")]);
  assert.equal(code, 4007);
  await page.getByText(`Banned eve (${relay.ids.get("eve")}) for good.`).waitFor();
  await row("bans", "for good: spam").waitFor();

  await page.getByLabel("Sort by").selectOption("traffic");
  await page.getByLabel("Name, id or address").fill("hasty");
  await row("users", "3004 RateLimited from the gateway").waitFor();
  if (process.env.SCREENSHOTS) await page.locator("#notice:empty").waitFor({ state: "attached" });
  for (const [name, width, colorScheme] of [["admin-phone", 320, "dark"], ["admin", 1180, "light"]]) {
    await page.setViewportSize({ width, height: 700 });
    await page.emulateMedia({ colorScheme });
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), width);
    assert.ok((await row("connection-list", "hasty").locator("bdi").boundingBox()).width > 150);
    if (process.env.SCREENSHOTS) await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true });
  }
  await page.getByText("Limits for new connections").click();
  await page.locator("#limits div", { hasText: "max_envelope_bytes" }).getByText("64 KiB").waitFor();
});

test("it finds a user who is offline, and discards what is kept", async (t) => {
  const { page, logIn, row, confirm } = await open(t);
  const ada = await logIn("ada");
  ada.send(post("", "message-1"));
  await once(ada, "message");
  ada.close(1000);
  await page.getByLabel("Name, id or address").fill("ADA");
  await row("users", "last seen").getByText(/message-1, \d+ B, \d+ s old/).waitFor();
  assert.doesNotMatch(await page.locator("body").textContent(), /secret/);
  await row("users", "ada").getByRole("button", { name: "Discard" }).click();
  await confirm("Discard");
  await row("users", "1 message, discarded by you").waitFor();
});

test("a double click, a touch and a redraw hit nothing else", async (t) => {
  const { page, logIn, row, confirm, status } = await open(t, [], { hasTouch: true });
  for (const name of ["ada", "bob", "cyd"]) await logIn(name);
  await row("connection-list", "ada").getByRole("button", { name: "Close" }).dblclick();
  assert.match(await page.locator("#question").textContent(), /ada/);
  assert.equal((await status()).connections, 3);
  await page.getByRole("dialog").getByRole("button", { name: "Close" }).dblclick();
  await page.getByText("Closed the connection.").waitFor();
  await page.mouse.move(0, 0);
  await row("connection-list", "ada").waitFor({ state: "detached" });
  assert.equal((await status()).users, 2);

  const bob = row("connection-list", "bob");
  await bob.getByRole("button", { name: "Ban" }).focus();
  await logIn("a busy newcomer", 50);
  await page.locator("#connection-list li:first-child", { hasText: "newcomer" }).waitFor();
  assert.match(await page.evaluate(() => document.activeElement.ariaLabel), /^Ban .bob/);

  await bob.locator("bdi").tap();
  await logIn("dan");
  await page.getByText("4 users").waitFor();
  assert.equal(await row("connection-list", "dan").count(), 0);
  await row("connection-list", "dan").getByRole("button", { name: "Ban" }).tap();
  await confirm("Ban");
  await row("bans", /dan.*until/).getByRole("button", { name: "Unban" }).click();
  await confirm("Unban");
  await row("bans", "dan").waitFor({ state: "detached" });
});

test("it says what is wrong, and when its figures are old", async (t) => {
  const { page, relay, child, logIn, row, confirm } = await open(t);
  await page.getByRole("button", { name: "Start maintenance" }).click();
  await confirm("Start");
  await page.getByText("Clients are told to come back in 5 min.").waitFor();
  await page.getByRole("button", { name: "End maintenance" }).click();
  await confirm("End");
  await page.getByText("Healthy").waitFor();
  relay.isFailing = true;
  await logIn("ada", 100);
  await row("problems", "error 9001").getByText("Read the relay's log").waitFor();
  assert.equal(await page.locator("#health").textContent(), "1 problem");
  child.kill("SIGKILL");
  await page.getByText("and out of date").waitFor();
  assert.equal(await page.locator("#health").textContent(), "The server does not answer");
  assert.equal(await page.locator("main.stale").count(), 1);
});

test("another site's request changes nothing", async (t) => {
  const { home, site } = await open(t);
  const answered = site.waitForResponse(`${home}api/start-maintenance`);
  await site.evaluate((home) => {
    const form = Object.assign(document.createElement("form"), { method: "POST", action: `${home}api/start-maintenance` });
    document.body.appendChild(form).submit();
  }, home);
  assert.equal((await answered).status(), 403);
  assert.equal((await (await fetch(`${home}api/status`)).json()).ready, true);
});

test("it asks for the token where one is needed", async (t) => {
  const folder = mkdtempSync(join(tmpdir(), "admin-"));
  t.after(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, "token"), "a-token-of-some-length\n");
  const { page } = await open(t, ["--admin-token-file", join(folder, "token")]);
  const attempts = { "another-token-of-some-length": "This token is wrong.", "a-“token”-of-some-length": "This is not the token", "“a-token-of-some-length” ": "Healthy" };
  for (const [token, result] of Object.entries(attempts)) {
    await page.getByLabel("Admin token").fill(token);
    await page.getByRole("button", { name: "Open" }).click();
    await page.getByText(result).waitFor();
  }
});
