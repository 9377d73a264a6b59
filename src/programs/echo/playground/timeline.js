// Shows requests beside their replies. Everything from the wire is added as text, never as markup.

/** @import { Bytes, Opened, Schema, Value } from "./wire.js" */
import { asText, hex, utf8 } from "./wire.js";

/** @typedef {{ name: string, description: string, advice: string, close_code?: number | null }} Entry */
/** @typedef {{ errors: Record<string, Entry>, close_codes: Record<string, Entry> }} Catalog */

/** @typedef {{ id: string, row: HTMLElement, reply: HTMLElement, likeness: string }} Request */

/** Beyond this the oldest ordinary rows go. */
const MAX_ROWS = 200;
/** Beyond this the oldest errors go too, but for the first, and those that end a connection. */
const MAX_ROWS_WITH_ERRORS = 1000;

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
  /** Requests without a reply, oldest first. @type {Request[]} */
  #waiting = [];
  /** The last row that was finished, which takes in those that are like it. */
  #last = { likeness: "", count: 0, row: /** @type {HTMLElement | undefined} */ (undefined) };
  #removed = 0;
  #filter = "";

  /** @param {(id: string) => HTMLElement} byId @param {Schema} schema @param {Catalog} catalog */
  constructor(byId, schema, catalog) {
    this.list = byId("timeline");
    this.latest = byId("latest");
    this.removedNote = byId("removed");
    this.schema = schema;
    this.catalog = catalog;
  }

  clear() {
    this.list.replaceChildren();
    this.latest.textContent = this.removedNote.textContent = "";
    [this.#waiting, this.#removed, this.#last.likeness] = [[], 0, ""];
  }

  /** Hides the rows that lack this text. @param {string} text */
  filter(text) {
    this.#filter = text.trim().toLowerCase();
    for (const row of this.list.querySelectorAll("li")) this.#applyFilter(row);
  }

  /** @param {Bytes | string} data @param {boolean} isRelay The server answers as a relay, and does not echo. */
  sent(data, isRelay) {
    const { envelope, request, likeness } = this.#describe(data);
    const replies = this.schema.types.find(({ name }) => name === envelope?.name)?.replies;
    const isAnswered = !["PONG", "ERROR"].includes(envelope?.name ?? "");
    const expectation = isRelay && replies?.length === 0 ? "This type gets a reply only if it fails." : "Waiting for the reply…";
    const reply = element("p", { className: "advice" }, isAnswered ? expectation : "This type gets no reply.");
    const row = this.#add("waiting", request, reply);
    if (isAnswered) this.#waiting.push({ id: envelope?.id ?? "", row, reply, likeness });
    else this.#finish(row, "", likeness);
  }

  /** @param {Bytes | string} data */
  notSent(data) {
    const { request, likeness } = this.#describe(data);
    this.#finish(this.#add("", request, element("p", { className: "advice" }, "Not sent: there is no connection.")), "warn", `not sent ${likeness}`);
  }

  /** @param {string} text */
  note(text) {
    this.#finish(this.#add("", element("p", { className: "advice" }, text)), "", text);
  }

  /** @param {Bytes} bytes */
  received(bytes) {
    const opened = this.schema.open(bytes);
    const envelope = typeof opened === "string" ? undefined : opened;
    const error = ["AUTH_ERROR", "ERROR"].includes(envelope?.name ?? "") && typeof envelope?.fields === "object" ? envelope.fields : undefined;
    const code = error?.code ?? error?.error_code;
    const known = this.catalog.errors[String(code)];
    const title = error ? `${envelope?.name} ${code} ${known?.name ?? ""}` : (envelope?.name ?? "Not an envelope");
    const reply = side("reply", `← ${title}`, opened, bytes);
    if (error) reply.append(element("p", { className: "advice" }, known?.advice ?? "No catalog has this code. Fail the request, and show the message."));
    if (error?.retry_after_ms) reply.append(countdown(Number(error.retry_after_ms)));
    this.latest.textContent = `Received ${title}`;

    // An unreadable request has no id to repeat, but such requests are answered in order.
    const tone = error?.fatal ? "bad" : error ? "warn" : "good";
    const isPush = !error && !envelope?.id && this.schema.types.some(({ name, sender }) => name === envelope?.name && sender === "Server");
    const index = isPush ? -1 : this.#waiting.findIndex((request) => request.id === envelope?.id);
    if (index < 0) return this.#finish(this.#add("", reply), tone, `${tone} ${error ? title : hex(bytes)}`);
    const [request] = this.#waiting.splice(index, 1);
    request.reply.replaceWith(reply);
    this.#finish(request.row, tone, `${tone} ${title} ${request.likeness}`);
  }

  /** @param {number} code */
  closed(code) {
    for (const { row, reply, likeness } of this.#waiting.splice(0)) {
      reply.textContent = "No reply: the connection closed.";
      this.#finish(row, "", `no reply ${likeness}`);
    }
    const known = this.catalog.close_codes[code];
    const title = `Closed with ${code} ${known?.name ?? ""}`;
    const note = element("div", { className: "reply" }, element("h3", {}, title));
    if (known) note.append(element("p", {}, `${known.description}.`));
    if (known && code !== 1000) note.append(element("p", { className: "advice" }, known.advice));
    this.#finish(this.#add("", note), code === 1000 ? "" : "bad", title);
    this.latest.textContent = title;
  }

  /** Two requests are alike if only their ids differ. @param {Bytes | string} data */
  #describe(data) {
    const [bytes, opened] = typeof data === "string" ? [utf8(data), "The contract has only binary frames."] : [data, this.schema.open(data)];
    const envelope = typeof opened === "string" ? undefined : opened;
    const title = typeof data === "string" ? "Text frame" : (envelope?.name ?? "Not an envelope");
    return { envelope, request: side("request", `→ ${title}`, opened, bytes), likeness: `${title} ${hex(envelope?.payload ?? bytes)}` };
  }

  /** @param {string} className @param {...HTMLElement} sides */
  #add(className, ...sides) {
    const row = element("li", { className }, ...sides);
    this.list.prepend(row);
    this.#applyFilter(row);
    return row;
  }

  /** @param {HTMLElement} row @param {string} tone @param {string} likeness */
  #finish(row, tone, likeness) {
    const last = this.#last;
    if (last.likeness === likeness && last.row?.isConnected && row.nextElementSibling === last.row) {
      row.remove();
      last.row.querySelector(".repeats")?.remove();
      return last.row.append(element("p", { className: "repeats" }, `${++last.count} times, of which this is the first`));
    }
    this.#last = { likeness, count: 1, row };
    row.className = tone;
    this.#applyFilter(row);
    this.#trim();
  }

  #trim() {
    const ordinary = [...this.list.querySelectorAll("li:not(.warn, .bad, .waiting)")].slice(MAX_ROWS);
    const others = [...this.list.querySelectorAll(".warn, .waiting")].slice(MAX_ROWS_WITH_ERRORS, -1);
    const endings = [...this.list.querySelectorAll(".bad")].slice(MAX_ROWS_WITH_ERRORS, -1);
    for (const row of [...ordinary, ...others, ...endings]) {
      row.remove();
      this.removedNote.textContent = `Old rows that have been removed: ${++this.#removed}.`;
    }
    this.#waiting = this.#waiting.filter(({ row }) => row.isConnected);
  }

  /** @param {HTMLElement} row */
  #applyFilter(row) {
    row.hidden = !row.textContent?.toLowerCase().includes(this.#filter);
  }
}

/** @param {string} className @param {string} title @param {Opened | string} opened @param {Bytes} bytes */
function side(className, title, opened, bytes) {
  const pairs = facts(opened).flatMap(([name, text]) => [element("dt", {}, name), element("dd", {}, text)]);
  const dump = element("pre", {});
  const ontoggle = () => (dump.textContent ||= hex(bytes));
  const details = element("details", { ontoggle }, element("summary", { onclick: ontoggle }, `${bytes.length.toLocaleString("en")} bytes in hex`), dump);
  return element("div", { className }, element("h3", {}, title), element("dl", {}, ...pairs), details);
}

/** How an envelope decodes, or where it fails. @param {Opened | string} opened @returns {string[][]} */
export function facts(opened) {
  if (typeof opened === "string") return [["problem", opened]];
  const fields = typeof opened.fields === "string" ? [["payload", opened.fields]] : Object.entries(opened.fields).map(([name, value]) => [name, show(value)]);
  return opened.id ? [["request_id", show(opened.id)], ...fields] : fields;
}

/** @param {Value} value */
function show(value) {
  if (value instanceof Uint8Array) {
    const text = asText(value);
    return text === undefined || /\p{Cc}/u.test(text) ? hex(value) : `"${text}"`;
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
