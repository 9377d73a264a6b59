// Posts each line of its input, and prints each message that is pushed: `node examples/chat.mjs URL`.

import { createInterface } from "node:readline";
import { Client } from "sovereign-envelope-client";
import WebSocket from "ws";

const lines = createInterface(process.stdin);
const client = new Client({
  url: process.argv.slice(2).at(-1) ?? "ws://127.0.0.1:8080/ws",
  WebSocket,
  login: (request) => request("AUTH_REQUEST", { username: process.env.CHAT_TOKEN ?? "chat" }),
  onPush({ type, message }) {
    if (type === "MESSAGE_RECEIVE") console.log(new TextDecoder().decode(message.encryptedPayload));
  },
  onState({ name, cause }) {
    if (cause) console.error(`${name}: ${cause.reason} ${cause.code ?? ""} ${cause.error?.message ?? ""}`);
    if (name !== "stopped") return;
    process.exitCode = 1;
    lines.close();
    process.stdin.destroy();
  },
});
client.open();

for await (const line of lines) {
  const outcome = await client.send("MESSAGE_SEND", { conversationId: "general", encryptedPayload: new TextEncoder().encode(line) });
  if (outcome.status !== "answered") console.error(`a line has failed: ${outcome.status}, ${outcome.reason ?? outcome.error.message}`);
}
