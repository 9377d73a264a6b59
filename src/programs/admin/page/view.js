// Elements, formats, and lists that can be redrawn under a user's hands.

/** A finger is likely to come down again so soon after a touch. */
const TOUCH_HOLD_MS = 4000;

/**
 * Children that are strings stay text.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {...(Node | string)} children
 */
export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id */
export const field = (id) => /** @type {HTMLInputElement} */ (byId(id));

/** @param {number} value */
export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 100 ? 1 : 0 });

/** @param {number} count @param {string} noun */
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} count */
export function bytes(count) {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(count, 1)) / 10));
  return `${number(count / 1024 ** power)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 100) return `${seconds} s`;
  if (seconds < 6000) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/** In the reader's own zone. @param {string | Date} date */
export const time = (date) => new Date(date).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });

/**
 * Gives `target` the content of `model`. It keeps the nodes that are alike, and with them the focus and a selection.
 * @param {Node} target
 * @param {Node} model
 */
export function patch(target, model) {
  if (target instanceof Text && model instanceof Text && target.data !== model.data) target.data = model.data;
  if (!(target instanceof HTMLElement && model instanceof HTMLElement)) return;
  Object.assign(target, { className: model.className, onclick: model.onclick, ariaLabel: model.ariaLabel, hidden: model.hidden });
  const children = [...model.childNodes];
  children.forEach((child, index) => {
    const old = target.childNodes[index];
    if (!old) target.append(child);
    else if (old.nodeName === child.nodeName) patch(old, child);
    else old.replaceWith(child);
  });
  while (target.childNodes.length > children.length) target.lastChild?.remove();
}

/** Each row stays with its key. Under the pointer, or just after a touch, no row comes, goes or moves. */
export class List {
  /** @type {Map<string, HTMLElement>} */
  #rows = new Map();
  #heldUntil = 0;
  #list;

  /** @param {string} id */
  constructor(id) {
    this.#list = byId(id);
    this.#list.onpointermove = this.#list.onpointerdown = () => (this.#heldUntil = Infinity);
    this.#list.onpointerleave = (event) => (this.#heldUntil = event.pointerType === "mouse" ? 0 : performance.now() + TOUCH_HOLD_MS);
  }

  /** @param {[string, HTMLElement][]} models @param {boolean} isAsked The user waits for the change. */
  show(models, isAsked) {
    const wanted = new Map(models);
    const isHeld = !isAsked && performance.now() < this.#heldUntil && this.#rows.size > 0;
    for (const [key, row] of this.#rows) {
      const model = wanted.get(key);
      if (model) patch(row, model);
      else if (isHeld) row.className = "gone";
      else {
        if (row.contains(document.activeElement)) this.#list.focus();
        row.remove();
        this.#rows.delete(key);
      }
    }
    if (isHeld) return;
    this.#rows = new Map(models.map(([key, model]) => [key, this.#rows.get(key) ?? model]));
    // A row that is moved loses the focus, so the others go around that one.
    const rows = [...this.#rows.values()];
    if (rows.every((row, index) => this.#list.children[index] === row)) return;
    const focused = rows.findIndex((row) => row.contains(document.activeElement));
    this.#list.prepend(...rows.slice(0, Math.max(0, focused)));
    this.#list.append(...rows.slice(focused + 1));
  }
}
