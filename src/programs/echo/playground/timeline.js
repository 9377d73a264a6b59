// Shows requests beside their replies. Everything from the wire is added as text, never as markup.

/** @import { Bytes, Opened, Schema, Value } from "./wire.js" */
import { hex, utf8 } from "./wire.js";

/** @typedef {{ name: string, description: string, advice: string, fatal?: boolean }} Entry */
/** @typedef {{ errors: Record<string, Entry>, close_codes: Record<string, Entry> }} Catalog */

const MAX_ROWS = 200;
const MAX_SHOWN_BYTES = 256;

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {object} properties @param {...(Node | string)} children
 */
export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export class Timeline {
  /** Requests without a reply, oldest first. @type {{ id: string, row: HTMLElement, reply: HTMLElement }[]} */
  #waiting = [];

  /** @param {HTMLElement} list @param {HTMLElement} latest @param {Schema} schema @param {Catalog} catalog */
  constructor(list, latest, schema, catalog) {
    this.list = list;
    this.latest = latest;
    this.schema = schema;
    this.catalog = catalog;
  }

  clear() {
    this.list.replaceChildren();
    this.latest.textContent = "";
  }

  /** @param {Bytes | string} data */
  sent(data) {
    const isText = typeof data === "string";
    const envelope = isText ? undefined : this.schema.open(data);
    const title = isText ? "Text frame" : (envelope?.name ?? "Not an envelope");
    const request = side("request", `→ ${title}`, envelope, isText ? utf8(data) : data);
    const isAnswered = !["PONG", "ERROR"].includes(envelope?.name ?? "");
    const reply = element("p", { className: "advice" }, isAnswered ? "Waiting for the reply…" : "This type gets no reply.");
    const row = this.#add("", request, reply);
    if (isAnswered) this.#waiting.push({ id: envelope?.id ?? "", row, reply });
  }

  /** @param {Bytes} bytes */
  received(bytes) {
    const envelope = this.schema.open(bytes);
    const error = envelope?.name === "AUTH_ERROR" || envelope?.name === "ERROR" ? envelope.fields : undefined;
    const code = error?.code ?? error?.error_code;
    const known = this.catalog.errors[String(code)];
    const title = error ? `${envelope?.name} ${code} ${known?.name ?? ""}` : (envelope?.name ?? "Not an envelope");
    const reply = side("reply", `← ${title}`, envelope, bytes);
    if (known) reply.append(element("p", { className: "advice" }, known.advice));
    if (error?.retry_after_ms) reply.append(countdown(Number(error.retry_after_ms)));
    this.latest.textContent = `Received ${title}`;

    // An unreadable request has no id to repeat, but such requests are answered in order.
    const tone = error?.fatal ? "bad" : error ? "warn" : "good";
    const index = this.#waiting.findIndex((request) => request.id === envelope?.id);
    if (index < 0) return void this.#add(tone, reply);
    const [request] = this.#waiting.splice(index, 1);
    request.row.className = tone;
    request.reply.replaceWith(reply);
  }

  /** @param {number} code */
  closed(code) {
    for (const { reply } of this.#waiting.splice(0)) reply.textContent = "No reply: the connection closed.";
    const known = this.catalog.close_codes[code];
    const title = `Closed with ${code} ${known?.name ?? ""}`;
    const note = element("div", { className: "reply" }, element("h3", {}, title));
    if (known) note.append(element("p", {}, `${known.description}.`));
    if (known && code !== 1000) note.append(element("p", { className: "advice" }, known.advice));
    this.#add(code === 1000 ? "" : "bad", note);
    this.latest.textContent = title;
  }

  /** @param {string} className @param {...HTMLElement} sides */
  #add(className, ...sides) {
    const row = element("li", { className }, ...sides);
    this.list.prepend(row);
    this.list.children[MAX_ROWS]?.remove();
    return row;
  }
}

/** @param {string} className @param {string} title @param {Opened | undefined} envelope @param {Bytes} bytes */
function side(className, title, envelope, bytes) {
  /** @type {Record<string, Value>} */
  const values = { ...(envelope?.id && { request_id: envelope.id }), ...envelope?.fields };
  if (envelope && !envelope.fields) values.payload = undefined;
  const pairs = Object.entries(values).flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, show(value))]);
  const size = `${bytes.length.toLocaleString("en")} bytes in hex`;
  const dump = element("details", {}, element("summary", {}, size), element("pre", {}, shortHex(bytes)));
  return element("div", { className }, element("h3", {}, title), element("dl", {}, ...pairs), dump);
}

/** @param {Bytes} bytes */
function shortHex(bytes) {
  return hex(bytes.subarray(0, MAX_SHOWN_BYTES)) + (bytes.length > MAX_SHOWN_BYTES ? " …" : "");
}

/** @param {Value} value */
function show(value) {
  if (value === undefined) return "(does not decode)";
  if (value instanceof Uint8Array) {
    if (value.length > MAX_SHOWN_BYTES) return `(${value.length.toLocaleString("en")} bytes)`;
    const text = new TextDecoder().decode(value);
    return /[\p{Cc}\ufffd]/u.test(text) ? hex(value) : `"${text}"`;
  }
  if (typeof value === "string") return `"${value}"`;
  return typeof value === "object" ? JSON.stringify(value) : String(value);
}

/** @param {number} milliseconds */
function countdown(milliseconds) {
  const line = element("p", { className: "countdown" });
  const end = performance.now() + milliseconds;
  const update = () => {
    const left = Math.ceil(end - performance.now());
    line.textContent = left > 0 ? `Retry in ${left} ms` : "You may retry now";
    if (left > 0) setTimeout(update, Math.min(left, 50));
  };
  update();
  return line;
}
