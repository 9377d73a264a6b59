// The admin page in Chromium, for a gateway before the example relay.
// With SCREENSHOTS=FOLDER it also saves pictures, after $TRAFFIC_SECONDS.

import assert from "node:assert/strict";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import test from "node:test";
import { browser } from "./browser.mjs";
import { start } from "./server.mjs";

const HOSTILE = "<img src=x onerror=alert(1)>";

async function open(t, ...flags) {
  const names = ["hasty", HOSTILE, ...Array.from({ length: 40 }, (_, number) => `user-${number}`)];
  const relay = await start(process.env.SOVEREIGN_RELAY, t, ...names.flatMap((name) => ["--user", `${name}:${name}`]));
  const settings = ["--upstream", relay.url, "--admin", "127.0.0.1:0", "--pace", "off", "--redeliver", "1h"];
  const { url, admin } = await start(process.env.SOVEREIGN_GATEWAY, t, ...settings, ...flags);
  const [page, site] = [await browser.newPage({ viewport: { width: 1180, height: 800 } }), await browser.newPage()];
  const [home, problems] = [await admin, []];
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("request", (request) => request.url().startsWith(home) || problems.push(request.url()));
  t.after(() => Promise.all([page.close(), site.close()]).then(() => assert.deepEqual(problems, [])));
  await page.goto(home);
  // Another site in the same browser: the server's public port.
  await site.goto(new URL("/healthz", url.replace("ws", "http")).href);
  return { url, home, page, site };
}

/** Runs in a page: polite users, one who sends too much, and one who sends garbage. */
function mixedTraffic([url, hostile]) {
  const field = (tag, bytes) => [tag, bytes.length, ...bytes];
  const envelope = (type, text) => new Uint8Array([8, type, ...field(26, field(10, new TextEncoder().encode(text)))]);
  const client = (name, everyMs, message) => {
    const socket = new WebSocket(url, "sovereign.v1");
    socket.onopen = () => {
      socket.send(envelope(1, name));
      setInterval(() => socket.readyState === WebSocket.OPEN && socket.send(message), everyMs);
    };
  };
  for (let number = 0; number < 40; number++) setTimeout(() => client(`user-${number}`, 400 + 20 * number, envelope(20, "general")), 1500 * number);
  client("hasty", 24, envelope(20, "general"));
  client(hostile, 1500, new Uint8Array([255]));
}

test("it shows who misbehaves, as text, and the operator can act", async (t) => {
  const { url, page, site } = await open(t);
  await site.evaluate(mixedTraffic, [url, HOSTILE]);
  const row = (list, hasText) => page.locator(`#${list} li`, { hasText });
  for (const name of ["hasty", HOSTILE]) await row("most-refused", name).waitFor();
  await page.getByText(/^3004 RateLimited/).waitFor();
  assert.equal(await page.locator("#health").textContent(), "Healthy");
  assert.equal(await page.locator("img").count(), 0);

  await page.waitForTimeout(1000 * Number(process.env.TRAFFIC_SECONDS ?? 0));
  await page.getByLabel("Kind").selectOption("address");
  await page.getByLabel("Whom to ban").fill("192.0.2.7");
  await page.getByLabel("Whom to ban").press("Enter");
  await row("bans", "192.0.2.7").getByText("10 min left").waitFor();
  for (const [name, width, colorScheme] of [["admin-phone", 360, "dark"], ["admin", 1180, "light"]]) {
    await page.setViewportSize({ width, height: 700 });
    await page.emulateMedia({ colorScheme });
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), width);
    if (process.env.SCREENSHOTS) await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true });
  }

  await row("most-refused", HOSTILE).getByRole("button", { name: "Ban" }).click();
  await row("bans", HOSTILE).getByRole("button", { name: "Unban" }).click();
  await row("bans", HOSTILE).waitFor({ state: "detached" });
  await row("most-refused", "hasty").getByRole("button", { name: "Close" }).click();
  await page.mouse.move(0, 0);
  await row("most-refused", "hasty").waitFor({ state: "detached" });
  page.on("dialog", (dialog) => dialog.accept());
  await page.getByRole("button", { name: "Start maintenance" }).click();
  await page.getByText("In maintenance, 5 min left").waitFor();
  await page.getByRole("button", { name: "End maintenance" }).click();
  await page.getByText("Healthy").waitFor();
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
  const { page } = await open(t, "--admin-token-file", join(folder, "token"));
  await page.getByLabel("Admin token").fill("a-token-of-some-length");
  await page.getByRole("button", { name: "Open" }).click();
  await page.getByText("Healthy").waitFor();
});
