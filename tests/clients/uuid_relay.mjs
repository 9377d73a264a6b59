// A relay whose user ids are UUIDs, as the Go relay's are. It grants every login.

import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { WebSocketServer } from "ws";
import { TYPES, decode, envelope } from "./messages.mjs";

/** A post is pushed back to its sender. While `isFailing`, it gets 9001. */
export async function startRelay(test) {
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0 });
  test.after(() => server.close());
  await once(server, "listening");
  const relay = { url: `ws://127.0.0.1:${server.address().port}/ws`, ids: new Map(), isFailing: false };
  server.on("connection", (socket) => {
    socket.on("error", () => {});
    socket.on("message", (bytes) => {
      const { type, requestId, payload } = decode("Envelope", bytes);
      if (type === TYPES.AUTH_REQUEST) {
        const { username } = decode("AuthRequest", payload);
        relay.ids.set(username, relay.ids.get(username) ?? randomUUID());
        socket.send(envelope("AUTH_SUCCESS", "AuthSuccess", { userId: relay.ids.get(username), username }, requestId));
      } else if (type === TYPES.MESSAGE_SEND && relay.isFailing) {
        socket.send(envelope("ERROR", "Error", { code: 9001 }, requestId));
      } else if (type === TYPES.MESSAGE_SEND) {
        const { conversationId, encryptedPayload } = decode("MessageSend", payload);
        const message = { messageId: conversationId || randomUUID(), encryptedPayload };
        socket.send(envelope("MESSAGE_RECEIVE", "MessageReceive", message, requestId));
      }
    });
  });
  return relay;
}
