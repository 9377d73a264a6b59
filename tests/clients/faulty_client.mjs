// A chat client that keeps the contract, but for one rule: `node faulty_client.mjs RULE URL`.

import { createInterface } from "node:readline";
import WebSocket from "ws";
import { TYPES, decode, envelope } from "./messages.mjs";

const [fault, url] = process.argv.slice(2);
const RECONNECT = [1000, 1001, 1006, 1008, 1011, 1012, 1013, ...(fault === "client-reconnects" ? [] : [1014]), 4001, 4006, 4007];
const [outbox, seen] = [[], new Set()];
let [socket, inFlight, isReady, heldUntil, delay, ids] = [undefined, undefined, false, 0, 250, 0];

function flush() {
  const mayPost = isReady || (fault === "client-login-first" && socket.readyState === WebSocket.OPEN);
  if (!mayPost || inFlight !== undefined || outbox.length === 0) return;
  if (Date.now() < heldUntil) return void setTimeout(flush, heldUntil - Date.now());
  inFlight = outbox.shift();
  socket.send(envelope("MESSAGE_SEND", "MessageSend", { encryptedPayload: Buffer.from(inFlight) }, fault === "client-request-ids" ? "same" : `${++ids}`));
}

function receive(bytes) {
  const { type, requestId, payload } = decode("Envelope", bytes);
  if (type === TYPES.AUTH_SUCCESS) isReady = true;
  if (type === TYPES.PING && fault !== "client-pong") socket.send(envelope("PONG", "Pong", decode("Ping", payload)));
  if (type === TYPES.ERROR) {
    const { code, fatal, retryAfterMs } = decode("Error", payload);
    if (fault !== (fatal ? "client-retry-after" : "client-waits")) heldUntil = Date.now() + retryAfterMs;
    else heldUntil = Date.now() + 50;
    if (code === 3004) outbox[fault === "client-order" ? "push" : "unshift"](inFlight);
    if (code === 8765 && fault === "client-unknown-error") process.exit(1);
  }
  if (type === TYPES.MESSAGE_RECEIVE && !requestId && (isReady || fault !== "client-login-backlog")) {
    const { messageId, encryptedPayload } = decode("MessageReceive", payload);
    if (!seen.has(messageId) || fault === "client-repeat") console.log(`${encryptedPayload}`);
    seen.add(messageId);
    if (fault !== "client-acks") socket.send(envelope("MESSAGE_ACK", "MessageAck", { messageId }));
  }
  if (requestId && [TYPES.MESSAGE_RECEIVE, TYPES.ERROR].includes(type)) inFlight = undefined;
  flush();
}

function connect() {
  socket = new WebSocket(url, fault === "client-subprotocol" ? [] : "sovereign.v1").on("error", () => {});
  const silence = setTimeout(() => fault === "client-silent-server" || socket.terminate(), 40_000);
  const heartbeat = setInterval(() => fault === "client-heartbeat" || socket.send(envelope("PING", "Ping", {}, "beat")), 30_000);
  socket.on("open", () => {
    socket.send(envelope("AUTH_REQUEST", "AuthRequest", { username: "chat" }, "login"));
    flush();
  });
  socket.on("message", (bytes) => silence.refresh() && receive(bytes));
  socket.on("close", (code) => {
    [silence, heartbeat].forEach(clearTimeout);
    if (!RECONNECT.includes(code) && !(fault === "client-stops" && code === 4003)) process.exit(1);
    if (fault === "client-no-resend" && inFlight !== undefined) outbox.unshift(inFlight);
    [isReady, inFlight] = [false, undefined];
    setTimeout(connect, Math.max(0, heldUntil - Date.now()) + delay);
    if (fault !== "client-backoff") delay *= 2;
  });
}

connect();
createInterface(process.stdin).on("line", (line) => outbox.push(line) && flush());
