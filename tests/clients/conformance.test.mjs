// `sovereign-echo check`. For each rule, a relay or a client has that one fault, and exactly that rule fails.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { describe, test } from "node:test";
import { WebSocketServer } from "ws";
import { check, run } from "./check.mjs";
import { startFaultyRelay } from "./faulty_relay.mjs";
import { envelope } from "./messages.mjs";
import { start, startEcho } from "./server.mjs";

const TABLES = (await run("rules")).stdout;
const RULES = [...TABLES.matchAll(/^\| `([a-z-]+)` .*\| (?:`(--\w+)`)? \|$/gm)].map(([, id, flag]) => ({ id, flags: flag ? [flag] : [] }));
const tokens = (prefix) => ["--token", `${prefix}ada`, "--token", `${prefix}bob`];

function file(t, text) {
  const folder = mkdtempSync(join(tmpdir(), "check-"));
  t.after(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, "known"), text);
  return join(folder, "known");
}

async function startPython(t) {
  const child = spawn(process.env.PYTHON, ["relay.py", "0"], { stdio: ["ignore", "pipe", "inherit"] });
  t.after(() => child.kill("SIGKILL"));
  return `ws://127.0.0.1:${(await once(createInterface(child.stdout), "line"))[0]}/ws`;
}

test("the docs list the rules", () => {
  assert.ok(RULES.length > 50 && readFileSync("../../docs/conformance.md", "utf8").endsWith(TABLES));
});

// The slow ones go first, and wait while the others run.
describe("one fault fails one rule", { concurrency: 8 }, () => {
  const isSlow = ({ flags }) => Number(flags.includes("--slow"));
  for (const { id, flags } of [{ id: "none", flags: ["--slow", "--abuse"] }, ...RULES].sort((one, other) => isSlow(other) - isSlow(one))) {
    test(id, async (t) => {
      const { code, having, failures } = id.startsWith("client-")
        ? await check("client", "--strict", ...flags, "--", process.execPath, "faulty_client.mjs", id)
        : await check("relay", await startFaultyRelay(t, id), "--strict", ...flags, ...tokens(""));
      assert.deepEqual([having("failed"), code], id === "none" ? [[], 0] : [[id], 1], failures);
      if (id === "none") assert.deepEqual(having("not_tried"), []);
    });
  }
});

describe("real relays", { concurrency: 3 }, () => {
  const passes = async (url, ...flags) => {
    const result = await check("relay", url, "--strict", ...flags);
    assert.equal(result.code, 0, result.failures);
    return result;
  };

  test("the echo server passes, as it is and as a relay", async (t) => {
    await passes((await startEcho(t)).url);
    const { having } = await passes((await startEcho(t, "--mode", "relay")).url, "--abuse", ...tokens(""));
    assert.deepEqual(having("not_tried"), ["failed-login", "login-timeout", "idle-timeout"]);
  });

  test("a rule is tried again when the user who posts is asked to reconnect", async (t) => {
    assert.ok((await passes(await startFaultyRelay(t, "sends the poster away"), ...tokens(""))).having("passed").includes("delivery"));
  });

  test("the example relay passes", async (t) => {
    const { url } = await start(process.env.SOVEREIGN_RELAY, t, "--user", "ada:ada", "--user", "bob:bob");
    assert.ok((await passes(url, ...tokens(""))).having("passed").includes("redelivery"));
  });

  test("a relay with the Go relay's habits fails, and the gateway mends all but its wrong code", async (t) => {
    const upstream = await startPython(t);
    const { having } = await check("relay", upstream, ...tokens("secret-"));
    assert.deepEqual(having("failed"), ["unknown-type", "bad-envelope", "rate-limit", "redelivery", "non-member"]);
    assert.deepEqual(having("differs"), ["no-subprotocol", "wrong-method", "ping-before-login", "server-type", "long-id", "error-unanswered", "oversized-lives-on"]);
    const { url } = await start(process.env.SOVEREIGN_GATEWAY, t, "--upstream", upstream, "--redeliver", "1h", "--one-socket-per-user");
    const behind = await passes(url, "--known", file(t, "non-member # 4001\r\nredelivery"), ...tokens("secret-"));
    assert.deepEqual([behind.having("known"), behind.having("now_passes")], [["non-member"], ["redelivery"]]);
  });

  for (const [name, misbehave] of Object.entries({
    "is silent": () => {},
    "never stops talking": (socket) => {
      const talk = (failure) => failure || setImmediate(() => socket.send(envelope("MESSAGE_RECEIVE", "MessageReceive", { encryptedPayload: Buffer.alloc(9000) }), talk));
      talk();
    },
  })) {
    test(`one that ${name} fails, and does not hang it`, async (t) => {
      const server = new WebSocketServer({ host: "127.0.0.1", port: 0 }).on("connection", (socket) => misbehave(socket.on("error", () => {})));
      t.after(() => server.close());
      await once(server, "listening");
      const { code, stdout } = await run("relay", `ws://127.0.0.1:${server.address().port}/ws`, "--format", "junit");
      assert.equal(code, 1);
      assert.match(stdout, /name="ping"><failure message="[^"]+">expected: a PONG\ncame: nothing/);
    });
  }

  test("it exits with 2 when it cannot run", async (t) => {
    const unknownRule = ["relay", (await startEcho(t)).url, "--known", file(t, "pong")];
    for (const words of [["relay", "ws://127.0.0.1:1/ws"], ["relay", "no URL"], unknownRule, ["client", "--", "false"], ["client", "--", "no-such-program"]]) {
      const { code, stderr } = await run(...words);
      assert.ok(code === 2 && stderr.startsWith("error: "), stderr);
    }
  });
});
