// The playground's controls and its socket.

/** @import { Catalog } from "./timeline.js" */
/** @import { Bytes, Fields } from "./wire.js" */
import { Timeline, element, facts } from "./timeline.js";
import { Schema, asText, isNumeric, readBytes } from "./wire.js";

const MAX_BURST = 150;
/** A hidden tab runs its timers up to a minute late, and the server closes after 90 s. */
const HEARTBEAT_MS = 25_000;
const HEARTBEAT_ID = "heartbeat";
const LOGINS = ["AUTH_SUCCESS", "AUTH_REGISTER_SUCCESS"];
/** What was last typed into a field of each name, whatever the type. @type {Record<string, string>} */
const typed = { conversation_id: "general", encrypted_payload: "Hello, Sovereign", message_type: "text" };

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
const valueOf = (id) => /** @type {HTMLInputElement} */ (byId(id)).value;
/** @param {string} name */
const load = async (name) => (await fetch(`playground/${name}.json`)).json();
/** @type {[Schema, Catalog, { max_envelope_bytes: number, burst: number, login_required: boolean, pace_ms: number, is_relay: boolean }]} */
const [description, catalog, limits] = await Promise.all([load("schema"), load("catalog"), load("limits")]);
const schema = new Schema(description);
const timeline = new Timeline(byId, schema, catalog);

/** @type {WebSocket | undefined} */
let socket;
/** @type {Promise<WebSocket | undefined>} */
let opened;
let requests = 0;
const nextId = () => `req-${++requests}`;

/** @param {string} text @param {boolean} isOpen */
function showStatus(text, isOpen) {
  Object.assign(byId("status"), { textContent: text, className: isOpen ? "open" : "" });
  byId("connect").textContent = socket ? "Disconnect" : "Connect";
}

/** Resolves to the open socket, or to nothing if it did not open. */
function connect() {
  if (socket) return opened;
  const url = new URL("ws", location.href);
  url.protocol = url.protocol.replace("http", "ws");
  const made = (socket = new WebSocket(url, "sovereign.v1"));
  made.binaryType = "arraybuffer";
  showStatus("Connecting…", false);
  const heartbeat = setInterval(() => made.readyState === WebSocket.OPEN && made.send(schema.envelope("PING", HEARTBEAT_ID, {})), HEARTBEAT_MS);
  made.onmessage = ({ data }) => {
    const bytes = new Uint8Array(data);
    const envelope = schema.open(bytes);
    if (typeof envelope === "object" && envelope.id === HEARTBEAT_ID && envelope.name === "PONG") return;
    timeline.received(bytes);
    if (typeof envelope === "object" && typeof envelope.fields === "object" && LOGINS.includes(envelope.name)) {
      showStatus(`Logged in as ${envelope.fields.username ?? envelope.fields.user_id}`, true);
    }
  };
  opened = new Promise((resolve) => {
    made.onopen = async () => {
      showStatus(`Connected to ${url}`, true);
      // It may be another server by now.
      Object.assign(limits, await load("limits").catch(() => ({})));
      showLimits();
      resolve(made);
    };
    made.onclose = ({ code }) => {
      socket = undefined;
      clearInterval(heartbeat);
      showStatus("Not connected", false);
      timeline.closed(code);
      resolve(undefined);
    };
  });
  return opened;
}

function showLimits() {
  byId("login").hidden = !limits.login_required;
}

/** The messages are made when the server's limits are known. @param {() => (Bytes | string)[]} make */
async function send(make) {
  const open = await connect();
  const messages = make();
  if (open?.readyState !== WebSocket.OPEN) return messages.forEach((message) => timeline.notSent(message));
  // All are sent before any is drawn, or drawing would stretch a burst out.
  for (const message of messages) open.send(message);
  for (const message of messages) timeline.sent(message, limits.is_relay);
}

function burst() {
  const count = Math.min(limits.burst + 3, MAX_BURST);
  if (limits.pace_ms > 0) timeline.note(`This server paces: a message may wait up to ${limits.pace_ms / 1000} s for its turn, in place of getting 3004.`);
  else if (count <= limits.burst) timeline.note(`This server takes ${limits.burst} messages at once, so these ${count} get no 3004.`);
  return Array.from({ length: count }, () => post({ conversation_id: "burst" }));
}

/** @param {Bytes | Fields} fields */
const post = (fields) => schema.envelope("MESSAGE_SEND", nextId(), fields);

const MISTAKES = {
  Malformed: () => [post(Uint8Array.of(0x0a, 0x7f))],
  "Unknown type": () => [schema.encode("Envelope", { type: 999, request_id: nextId() })],
  Oversized: () => [post({ encrypted_payload: new Uint8Array(limits.max_envelope_bytes) })],
  Burst: burst,
  Garbage: () => [Uint8Array.of(0xff, 0xff, 0xff)],
  "Text frame": () => ["hello"],
};

const chosenFields = () => schema.messages[schema.type(valueOf("type")).payload];

function showFields() {
  const labels = chosenFields().map((field) => {
    const input = element("input", { name: field.name, value: typed[field.name] ?? (isNumeric(field) ? Date.now() : ""), autocomplete: "off" });
    input.oninput = () => {
      typed[field.name] = input.value;
      const isNumber = /^(-?\d+)?$/.test(input.value) && BigInt.asIntN(64, BigInt(input.value)) === BigInt(input.value);
      input.setCustomValidity(isNumeric(field) && !isNumber ? "A whole number that fits 64 bits" : "");
    };
    if (field.name in typed) input.dispatchEvent(new Event("input"));
    const hint = field.repeated ? " (with commas between)" : field.type === "bytes" ? " (sent as UTF-8)" : "";
    return element("label", {}, field.name + hint, input);
  });
  byId("fields").replaceChildren(...labels);
}

function composed() {
  const form = new FormData(/** @type {HTMLFormElement} */ (byId("compose")));
  const filled = chosenFields().filter((field) => form.get(field.name));
  const values = filled.map(({ name, repeated }) => [name, repeated ? String(form.get(name)).split(/\s*,\s*/) : form.get(name)]);
  return schema.envelope(valueOf("type"), nextId(), Object.fromEntries(values));
}

/** The frame of the user's own bytes, and how it decodes or why it cannot be sent. @returns {[Bytes | string | undefined, string]} */
function rawFrame() {
  const bytes = readBytes(valueOf("raw-bytes"), valueOf("raw-notation"));
  if (typeof bytes === "string") return [undefined, bytes];
  if (valueOf("raw-kind") === "text") {
    const text = asText(bytes);
    return [text, text === undefined ? "A browser sends only UTF-8 as text, and these bytes are not." : "A text frame, which the contract refuses."];
  }
  const envelope = schema.open(bytes);
  const reading = facts(envelope).map(([name, text]) => (name === "problem" ? text : `${name}: ${text.slice(0, 100)}`));
  return [bytes, [...(typeof envelope === "string" ? [] : [envelope.name]), ...reading].join(" · ")];
}

/** @param {string} id @param {() => Bytes | string | undefined} make */
function onSubmit(id, make) {
  byId(id).onsubmit = (event) => {
    event.preventDefault();
    const message = make();
    if (message !== undefined) send(() => [message]);
  };
}

for (const { name } of schema.types.filter((type) => type.sender !== "Server")) {
  byId("type").append(element("option", { selected: name === "MESSAGE_SEND" }, name));
}
for (const [code, { name, close_code }] of Object.entries(catalog.errors)) {
  byId("errors").append(element("option", { value: code }, `Error ${code} ${name}${close_code ? `, then close ${close_code}` : ""}`));
}
byId("errors").append(element("option", { value: "unknown" }, "An error that no catalog has"));
// No server can make a browser report the other two.
for (const [code, { name }] of Object.entries(catalog.close_codes).filter(([code]) => !["1005", "1015"].includes(code))) {
  byId("closes").append(element("option", { value: `close:${code}` }, `Close ${code} ${name}`));
}
for (const [name, make] of Object.entries(MISTAKES)) {
  byId("mistakes").append(element("button", { type: "button", onclick: () => send(make) }, name));
}
showFields();
showLimits();
byId("type").onchange = showFields;
byId("connect").onclick = () => (socket ? socket.close(1000) : connect());
byId("clear").onclick = () => timeline.clear();
byId("filter").oninput = () => timeline.filter(valueOf("filter"));
byId("raw").oninput = () => (byId("raw-reading").textContent = rawFrame()[1]);
onSubmit("login", () => schema.envelope("AUTH_REQUEST", nextId(), { username: valueOf("username") }));
onSubmit("compose", composed);
onSubmit("rehearse", () => post({ conversation_id: valueOf("code").includes(":") ? valueOf("code") : `error:${valueOf("code")}` }));
onSubmit("raw", () => rawFrame()[0]);
