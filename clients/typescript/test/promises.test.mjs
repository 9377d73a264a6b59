// The four promises, against a relay whose faults a seed picks. SEEDS=1000 tries more.

import assert from "node:assert/strict";
import test from "node:test";
import { answer, makeWorld } from "./world.mjs";

function random(seed) {
  let state = seed + 1;
  return (below) => (state = (state * 48_271) % 2_147_483_647) % below;
}

for (let seed = 0; seed < Number(process.env.SEEDS ?? 12); seed++) {
  test(`seed ${seed} breaks no promise`, async (t) => {
    const [below, handled, given, unacknowledged, outcomes] = [random(seed), [], [], new Set(), []];
    const onPush = async ({ message }) => {
      if (below(50) === 0) await new Promise((resolve) => setTimeout(resolve, below(3000)));
      given.push(Number(message.messageId));
    };
    const world = makeWorld(t, { onPush });
    const [rate, breaches] = [[5, 30, 200][seed % 3], []];
    let [tokens, filledAt, notBefore, refusals, pushes] = [10, 0, 0, [], 0];
    const push = (socket, number) => socket && !socket.isSilent && socket.give("MESSAGE_RECEIVE", "", { messageId: `${number}` });
    world.serve = (socket, request) => {
      const { type, id, message, at } = request;
      if (at < notBefore && !id.endsWith("-ping") && at > refusals.at(-1)) breaches.push("it has sent before the time of a 3004");
      [tokens, filledAt] = [Math.min(10, tokens + (rate * (at - filledAt)) / 1000), at];
      if (socket.isSilent) return;
      if (type === "MESSAGE_ACK") {
        if (!given.includes(Number(message.messageId))) breaches.push("a push is acknowledged before it is handled");
        return unacknowledged.delete(Number(message.messageId));
      }
      if (tokens < 1) {
        const retryAfterMs = Math.ceil((1000 * (1 - tokens)) / rate);
        [notBefore, refusals] = [at + retryAfterMs, [...refusals.filter((time) => time > at - 10_000), at]];
        if (refusals.length >= 300) breaches.push("it has earned a ban");
        return socket.give("ERROR", id, { code: 3004, retryAfterMs });
      }
      tokens--;
      if (type === "AUTH_REQUEST") for (const number of unacknowledged) push(socket, number);
      if (message.conversationId) handled.push(Number(message.conversationId));
      if (message.conversationId && below(100) === 0) return socket.end(1006);
      answer(socket, request);
    };
    await world.start();
    for (let step = 0; step < 60; step++) {
      const socket = world.client.state.name === "ready" ? world.sockets.at(-1) : undefined;
      const event = below(12);
      for (let count = event < 3 ? below(100) : 0; count > 0; count--) {
        outcomes.push(world.client.send(below(2) ? "MESSAGE_SEND" : "MLS_COMMIT", { conversationId: `${outcomes.length}` }));
      }
      for (let count = event > 7 ? below(30) : 0; count > 0; count--) {
        unacknowledged.add(pushes);
        push(socket, pushes++);
      }
      if (event === 3) socket?.end([1000, 1006, 1012, 4006][below(4)]);
      if (event === 4 && socket && below(3) === 0) socket.isSilent = true;
      await world.clock.tickAsync(below(2000));
    }
    await world.clock.tickAsync(1_200_000);
    assert.deepEqual([breaches, world.errors, [...unacknowledged]], [[], [], []]);
    assert.deepEqual(given, Array.from({ length: pushes }, (_, number) => number));
    assert.ok(handled.every((number, index) => index === 0 || number > handled[index - 1]), "calls are reordered or repeated");
    for (const [number, { status }] of (await Promise.all(outcomes)).entries()) {
      assert.ok(status === "unknown" || (["answered", "sent"].includes(status) && handled.includes(number)), `${number} is ${status}`);
    }
    world.client.close();
    assert.equal(world.clock.countTimers(), 0);
  });
}
