// What phones, tabs and React do to a connection, on simulated time.

import assert from "node:assert/strict";
import test from "node:test";
import { CLOSE_ACTIONS } from "../dist/esm/index.js";
import { answer, makeWorld } from "./world.mjs";

const ignore = () => {};
const causes = (world) => world.states.filter(({ cause }) => cause).map(({ cause }) => cause.reason);

test("a socket that dies without a word is given up, and checkNow asks at once", async (t) => {
  const world = makeWorld(t);
  await world.start();
  [world.serve, world.accept] = [ignore, ignore];
  const outcome = world.client.send("MESSAGE_SEND", {});
  world.client.checkNow();
  await world.clock.tickAsync(10_000);
  assert.deepEqual(await outcome, { status: "unknown", reason: "disconnected" });
  await world.clock.tickAsync(10_500);
  assert.deepEqual(causes(world), ["no_pong", "connect_timeout"]);
  assert.ok(world.sockets.every((socket) => socket.isClosed));
  [world.serve, world.accept] = [answer, (socket) => socket.onopen()];
  world.client.checkNow();
  await world.clock.tickAsync(0);
  assert.equal(world.client.state.name, "ready");
});

test("a tab that runs one timer a minute neither idles out nor blames the server", async (t) => {
  const world = makeWorld(t);
  const answers = [];
  await world.start();
  // The worst order: each answer is handed over just after the next late timer.
  world.serve = (socket, request) => answers.push(() => answer(socket, request));
  for (let minute = 0; minute < 10; minute++) {
    const due = answers.splice(0);
    world.clock.jump(60_000);
    for (const give of due) give();
    await Promise.resolve();
  }
  const times = world.sockets[0].sent.map(({ at }) => at);
  assert.ok(times.length > 10 && times.slice(1).every((time, index) => time - times[index] < 90_000));
  assert.deepEqual(causes(world), []);
});

test("open, close and open leave one socket, and a close in any state no timer", async (t) => {
  const world = makeWorld(t);
  world.client.open();
  world.client.close();
  await world.start();
  assert.deepEqual([world.sockets.length, world.client.state.name], [1, "ready"]);
  const ways = { ready: ignore, logging_in: () => (world.serve = ignore), waiting: () => (world.accept = (socket) => socket.end(1006)), connecting: () => (world.accept = ignore) };
  for (const [name, arrange] of Object.entries(ways)) {
    arrange();
    await world.start();
    assert.equal(world.client.state.name, name);
    const outcomes = [1, 2].map(() => world.client.send("MESSAGE_SEND", {}));
    world.client.close();
    assert.deepEqual((await Promise.all(outcomes)).map(({ status }) => status), [name === "ready" ? "unknown" : "not_sent", "not_sent"]);
    assert.ok(world.clock.countTimers() === 0 && world.sockets.every((socket) => socket.isClosed));
  }
});

for (const [name, fault] of Object.entries({
  "refuses the handshake": (world) => (world.accept = (socket) => socket.end(1006)),
  "closes after each login": (world) => (world.serve = (socket, request) => answer(socket, request) || setTimeout(() => socket.end(1000), 5)),
})) {
  test(`a server that ${name} causes no tight loop`, async (t) => {
    const world = makeWorld(t);
    fault(world);
    await world.start();
    await world.clock.tickAsync(300_000);
    const delays = world.states.filter((state) => state.name === "waiting").map(({ delayMs }) => delayMs);
    assert.ok(delays.length > 9 && new Set(delays).size > 8);
    delays.forEach((delay, index) => assert.ok(delay >= Math.min(250 << Math.min(index, 6), 15_000) && delay <= 30_000));
  });
}

for (const fatal of [false, true]) {
  test(`a retry_after_ms of 4294967295 does not fire at once; fatal: ${fatal}`, async (t) => {
    const world = makeWorld(t);
    await world.start();
    const error = { code: 3004, retryAfterMs: 2 ** 32 - 1 };
    if (fatal) world.sockets[0].end(4007, error);
    else world.sockets[0].give("ERROR", "", error);
    const outcome = world.client.send("MESSAGE_SEND", {});
    world.client.checkNow();
    await world.clock.tickAsync(2 ** 32 - 2);
    assert.deepEqual([world.sockets.length, world.sockets[0].sent.length], [1, 1]);
    await world.clock.tickAsync(1000);
    assert.equal((await outcome).status, "answered");
  });
}

test("each close code is followed by its action", async (t) => {
  const world = makeWorld(t);
  for (const code of [...Object.keys(CLOSE_ACTIONS).map(Number), 4999]) {
    await world.start();
    world.sockets.at(-1).end(code);
    assert.equal(world.client.state.name, [1002, 1003, 1007, 1009, 4002, 4003, 4004, 4005, 4900, 4999].includes(code) ? "stopped" : "waiting", `${code}`);
    world.client.close();
  }
  await world.start();
  world.sockets.at(-1).end(4950, { code: 8001, retryAfterMs: 5000 });
  assert.ok(world.client.state.delayMs > 5000);
  world.client.close();
});

test("a refused login stops it only if no waiting mends that", async (t) => {
  const world = makeWorld(t);
  const codes = [9001, 1001];
  world.serve = (socket, { id }) => socket.give("AUTH_ERROR", id, { errorCode: codes.shift() });
  await world.start();
  await world.clock.tickAsync(60_000);
  assert.deepEqual(world.states.filter(({ cause }) => cause).map(({ name, cause }) => [name, cause.error.code]), [["waiting", 9001], ["stopped", 1001]]);
});

test("a push whose handler throws is not acknowledged, and a slow handler is no dead server", async (t) => {
  const steps = [() => Promise.reject(new Error("no room")), () => new Promise((resolve) => setTimeout(resolve, 200_000))];
  const world = makeWorld(t, { onPush: () => steps.shift()?.(), maxPushes: 2 });
  Object.assign(world.Socket.prototype, { pause: () => (world.serve = ignore), resume: () => (world.serve = answer) });
  await world.start();
  const [socket] = world.sockets;
  const acks = () => socket.sent.filter(({ type }) => type === "MESSAGE_ACK").map(({ message }) => message.messageId);
  for (const messageId of "1123") {
    socket.give("MESSAGE_RECEIVE", "", { messageId });
    await world.clock.tickAsync(0);
  }
  await world.clock.tickAsync(199_000);
  assert.deepEqual([acks(), world.serve, world.errors.length], [[], ignore, 1]);
  await world.clock.tickAsync(60_000);
  socket.give("MESSAGE_RECEIVE", "", { messageId: "2" });
  assert.deepEqual([acks(), causes(world)], [[..."1232"], []]);
});

test("the outbox is bounded, and what a relay sends never throws", async (t) => {
  const world = makeWorld(t, { maxOutbox: 1 });
  const [first, second] = [1, 2].map(() => world.client.send("GROUP_LEAVE", {}));
  await world.start();
  assert.deepEqual([await first, await second], [{ status: "sent" }, { status: "not_sent", reason: "outbox_full" }]);
  for (const data of ["text", Uint8Array.of(255).buffer, Uint8Array.of(8, 99).buffer, new ArrayBuffer(0)]) world.sockets[0].onmessage({ data });
  world.sockets[0].give("PING", "theirs", { timestamp: 7n });
  await world.clock.tickAsync(0);
  assert.deepEqual([world.errors.length, world.sockets[0].sent.at(-1).message.timestamp, world.client.state.name], [1, 7n, "ready"]);
});
