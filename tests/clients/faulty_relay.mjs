// A relay that keeps the contract, but for the one rule whose id it is given. Each token is its own user's id.

import { once } from "node:events";
import { createServer } from "node:http";
import { WebSocketServer } from "ws";
import { TYPES, decode, envelope } from "./messages.mjs";

const attempt = (work) => {
  try {
    return work();
  } catch {
    return undefined;
  }
};

export async function startFaultyRelay(test, fault) {
  const unless = (id, good, bad) => (fault === id ? bad : good);
  const [users, groups] = [new Map(["ada", "bob"].map((name) => [name, { sockets: [], inbox: new Map() }])), []];
  const http = createServer(({ method }, response) => response.writeHead(method === "GET" ? unless("plain-http", 426, 200) : unless("wrong-method", 405, 404)).end());
  const handleProtocols = (offers) => (offers.has("sovereign.v1") ? unless("subprotocol", "sovereign.v1", false) : unless("other-subprotocol", false, [...offers][0]));
  const server = new WebSocketServer({ server: http, handleProtocols, autoPong: fault !== "websocket-ping" });
  test.after(() => http.close().closeAllConnections());

  server.on("connection", (socket, request) => {
    let [user, tokens, filledAt, refusals, garbage, bytesRead] = [undefined, 10, Date.now(), 0, 0, request.socket.bytesRead];
    const timeouts = { login: setTimeout(() => socket.close(unless("login-timeout", 4001, 1000)), 10_000) };
    timeouts.idle = setTimeout(() => socket.close(1001), unless("idle-timeout", 90_000, 20_000));
    socket.on("error", () => {}).on("close", () => {
      Object.values(timeouts).forEach(clearTimeout);
      if (user) user.sockets = user.sockets.filter((other) => other !== socket);
    });
    if (fault === "no-subprotocol" && !socket.protocol) return socket.close(1008);

    socket.on("message", (bytes, isBinary) => {
      // A PING of the check's in two frames has two headers of six bytes.
      const isFragmented = request.socket.bytesRead - bytesRead === bytes.length + 12 && bytes.includes("fragments");
      bytesRead = request.socket.bytesRead;
      timeouts.idle.refresh();
      const { type, requestId: id = "", payload } = attempt(() => decode("Envelope", bytes)) ?? {};
      const error = (code, more) => socket.send(envelope("ERROR", "Error", { code, ...more }, unless("error-id", id, "")));
      [tokens, filledAt] = [Math.min(10, tokens + (Date.now() - filledAt) * 0.03), Date.now()];
      if (tokens < 1 && fault !== "rate-limit") {
        if (++refusals >= 300 && fault !== "flood") return socket.close(4007);
        return error(3004, { retryAfterMs: unless("retry-after", Math.ceil((1 - tokens) / 0.03) + 1, 0) });
      }
      tokens--;
      if (bytes.length > unless("largest-envelope", 65_536, 65_535)) return fault === "oversized-lives-on" ? socket.close(1009) : error(unless("oversized", 3003, 3001));
      if (!isBinary) return error(unless("text", 3005, 3001));
      if (type === undefined && ++garbage === 10) return [fault === "fatal-then-close" || error(3005, { fatal: true }), socket.close(4007)];
      if (type === undefined) return error(unless("bad-envelope", 3005, 3001));
      if (id.length > unless("long-id", 256, Infinity) || (fault === "fragments" && isFragmented)) return error(3005);
      if (fault === "unknown-field" && bytes.at(-2) === 0x78 && bytes.at(-1) === 1) return error(3005);
      if (type === TYPES.ERROR) return fault === "error-unanswered" && error(3002);
      if (type === TYPES.PRESENCE_NOTIFY) return error(unless("server-type", 3002, 3001));
      if (type === 999) return error(unless("unknown-type", 3002, 3001));
      if (type === TYPES.PING) {
        if ((fault === "ping-before-login" && !user) || (fault === "lives-on" && garbage > 0)) return error(3002);
        return socket.send(envelope("PONG", "Pong", { timestamp: unless("ping", decode("Ping", payload).timestamp, 0) }, unless("reply-id", id, "")));
      }
      if (type === TYPES.AUTH_REQUEST) {
        user = unless("login", users, new Map()).get(decode("AuthRequest", payload).username);
        if (!user) return fault === "failed-login" ? error(1001) : socket.send(envelope("AUTH_ERROR", "AuthError", { errorCode: 1001 }, id));
        clearTimeout(timeouts.login);
        if (user.sockets.push(socket) > 5) user.sockets.shift().close(unless("connection-cap", 4003, 1000));
        socket.send(envelope("AUTH_SUCCESS", "AuthSuccess", { userId: decode("AuthRequest", payload).username }, id));
        for (const push of unless("redelivery", user.inbox.values(), [])) socket.send(push);
      } else if (!user) {
        if (fault === "login-first") socket.send(envelope("MESSAGE_RECEIVE", "MessageReceive", {}, id));
        else error(3002);
      } else if (type === TYPES.GROUP_CREATE) {
        const conversationId = `${groups.push([user, ...decode("GroupCreate", payload).memberIds.map((name) => users.get(name))]) - 1}`;
        socket.send(envelope("GROUP_CREATED", "GroupCreated", { conversationId }, id));
      } else if (type === TYPES.MESSAGE_ACK) {
        if (fault !== "ack") user.inbox.delete(decode("MessageAck", payload).messageId);
      } else {
        const post = attempt(() => decode("MessageSend", payload));
        if (!post) return error(unless("bad-payload", 3001, 3005));
        if (!groups[post.conversationId].includes(user)) return error(unless("non-member", 2002, 4001));
        // No fault: a relay may ask for a reconnect at any time. The second group is the rule `delivery`'s.
        if (fault === "sends the poster away" && post.conversationId === "1") return [error(9003, { fatal: true }), socket.close(4006)];
        const message = { ...post, messageId: `${Math.random()}` };
        socket.send(envelope("MESSAGE_RECEIVE", "MessageReceive", message, unless("confirmation", id, "other")));
        for (const member of groups[post.conversationId].filter((member) => member !== user)) {
          const push = envelope("MESSAGE_RECEIVE", "MessageReceive", message, unless("delivery", "", id));
          member.inbox.set(message.messageId, envelope("MESSAGE_RECEIVE", "MessageReceive", message));
          for (const other of member.sockets) other.send(push);
        }
      }
    });
  });
  await once(http.listen(0, "127.0.0.1"), "listening");
  return `ws://127.0.0.1:${http.address().port}/ws`;
}
