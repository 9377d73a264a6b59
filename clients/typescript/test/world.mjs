// A client on simulated time, whose sockets lead to a relay that a test steers.

import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import FakeTimers from "@sinonjs/fake-timers";
import { SCHEMAS } from "../dist/esm/gen/catalog.js";
import { EnvelopeSchema, MessageType } from "../dist/esm/gen/messages_pb.js";
import { Client } from "../dist/esm/index.js";

export function envelope(type, requestId, fields = {}) {
  const payload = toBinary(SCHEMAS[type], create(SCHEMAS[type], fields));
  return toBinary(EnvelopeSchema, create(EnvelopeSchema, { type: MessageType[type], requestId, payload }));
}

export function open(bytes) {
  const { type, requestId: id, payload } = fromBinary(EnvelopeSchema, bytes);
  return { type: MessageType[type], id, message: fromBinary(SCHEMAS[MessageType[type]], payload) };
}

const REPLIES = { AUTH_REQUEST: "AUTH_SUCCESS", MESSAGE_SEND: "MESSAGE_RECEIVE", PING: "PONG" };

export const answer = (socket, { type, id }) => REPLIES[type] && socket.give(REPLIES[type], id);

/** Replace `accept` or `serve` to make the relay misbehave. The network's events need no timer. */
export function makeWorld(test, options = {}) {
  const clock = FakeTimers.install({ toFake: ["setTimeout", "clearTimeout", "Date"] });
  test.after(() => clock.uninstall());
  const world = { clock, sockets: [], states: [], pushes: [], errors: [], accept: (socket) => socket.onopen(), serve: answer };
  class Socket {
    sent = [];
    isClosed = false;
    openedAt = Date.now();

    constructor() {
      world.sockets.push(this);
      queueMicrotask(() => world.accept(this));
    }

    send(bytes) {
      const request = { ...open(bytes), at: Date.now() };
      this.sent.push(request);
      queueMicrotask(() => world.serve(this, request));
    }

    close() {
      this.isClosed = true;
    }

    give(type, id, fields) {
      this.onmessage({ data: envelope(type, id, fields).slice().buffer });
    }

    end(code, error) {
      if (error) this.give("ERROR", "", { fatal: true, ...error });
      this.onclose({ code });
    }
  }
  world.Socket = Socket;
  world.client = new Client({
    url: "ws://relay/ws",
    WebSocket: Socket,
    login: (request) => request("AUTH_REQUEST", { username: "ada" }),
    onPush: ({ message }) => void world.pushes.push(message.messageId),
    onState: (state) => world.states.push(state),
    onError: (error) => world.errors.push(error),
    ...options,
  });
  world.start = () => {
    world.client.open();
    return clock.tickAsync(0);
  };
  return world;
}
