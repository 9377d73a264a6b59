// The playground's controls and its socket.

/** @import { Catalog } from "./timeline.js" */
/** @import { Bytes, Fields } from "./wire.js" */
import { Timeline, element } from "./timeline.js";
import { Schema, isNumeric } from "./wire.js";

const MAX_BURST = 150;
const LOGINS = ["AUTH_SUCCESS", "AUTH_REGISTER_SUCCESS"];
/** @type {Record<string, string>} */
const SAMPLES = { conversation_id: "general", encrypted_payload: "Hello, Sovereign", message_type: "text" };

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
const valueOf = (id) => /** @type {HTMLInputElement} */ (byId(id)).value;
/** @param {string} name */
const load = async (name) => (await fetch(`playground/${name}.json`)).json();
/** @type {[Schema, Catalog, { max_envelope_bytes: number, burst: number, login_required: boolean }]} */
const [description, catalog, limits] = await Promise.all([load("schema"), load("catalog"), load("limits")]);
const schema = new Schema(description);
const timeline = new Timeline(byId("timeline"), byId("latest"), schema, catalog);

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
  made.onmessage = ({ data }) => {
    const bytes = new Uint8Array(data);
    timeline.received(bytes);
    const { name = "", fields = {} } = schema.open(bytes) ?? {};
    if (LOGINS.includes(name)) showStatus(`Logged in as ${fields.username ?? fields.user_id}`, true);
  };
  opened = new Promise((resolve) => {
    made.onopen = () => {
      showStatus(`Connected to ${url}`, true);
      resolve(socket);
    };
    made.onclose = ({ code }) => {
      socket = undefined;
      showStatus("Not connected", false);
      timeline.closed(code);
      resolve(undefined);
    };
  });
  return opened;
}

/** @param {...(Bytes | string)} messages */
async function send(...messages) {
  const open = await connect();
  if (!open) return;
  // All are sent before any is drawn, or drawing would stretch a burst out.
  for (const message of messages) open.send(message);
  for (const message of messages) timeline.sent(message);
}

/** @param {Bytes | Fields} fields */
const post = (fields) => schema.envelope("MESSAGE_SEND", nextId(), fields);

const MISTAKES = {
  Malformed: () => [post(Uint8Array.of(0x0a, 0x7f))],
  "Unknown type": () => [schema.encode("Envelope", { type: 999, request_id: nextId() })],
  Oversized: () => [post({ encrypted_payload: new Uint8Array(limits.max_envelope_bytes) })],
  Burst: () => Array.from({ length: Math.min(limits.burst + 3, MAX_BURST) }, () => post({ conversation_id: "burst" })),
  Garbage: () => [Uint8Array.of(0xff, 0xff, 0xff)],
  "Text frame": () => ["hello"],
};

const chosenFields = () => schema.messages[schema.type(valueOf("type")).payload];

function showFields() {
  const labels = chosenFields().map((field) => {
    const input = element("input", { name: field.name, value: SAMPLES[field.name] ?? "", autocomplete: "off" });
    if (isNumeric(field)) Object.assign(input, { value: Date.now(), pattern: "-?[0-9]{1,18}", title: "A whole number" });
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

/** @param {string} id @param {() => Bytes} message */
function onSubmit(id, message) {
  byId(id).onsubmit = (event) => {
    event.preventDefault();
    send(message());
  };
}

for (const { name } of schema.types.filter((type) => type.sender !== "Server")) {
  byId("type").append(element("option", { selected: name === "MESSAGE_SEND" }, name));
}
for (const [code, { name, fatal }] of Object.entries(catalog.errors)) {
  byId("code").append(element("option", { value: code }, `${code} ${name}${fatal ? " (fatal)" : ""}`));
}
for (const [name, messages] of Object.entries(MISTAKES)) {
  byId("mistakes").append(element("button", { type: "button", onclick: () => send(...messages()) }, name));
}
showFields();
byId("type").onchange = showFields;
byId("connect").onclick = () => (socket ? socket.close(1000) : connect());
byId("clear").onclick = () => timeline.clear();
byId("login").hidden = !limits.login_required;
onSubmit("login", () => schema.envelope("AUTH_REQUEST", nextId(), { username: valueOf("username") }));
onSubmit("compose", composed);
onSubmit("rehearse", () => post({ conversation_id: `error:${valueOf("code")}` }));
