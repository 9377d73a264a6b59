// What the operator can do. Each action names its target, is confirmed, and reports what it did.

import { Failure, call } from "./api.js";
import { byId, element, field } from "./view.js";

const NOTICE_MS = 15_000;

/** @typedef {{ user: string } | { address: string }} Whom */

const dialog = /** @type {HTMLDialogElement} */ (byId("confirm"));
/** @type {ReturnType<typeof setTimeout> | undefined} */
let noticeTimer;

/**
 * The second click of a double click is for whatever the first has put there, so it does nothing.
 * @param {string} text @param {string} target @param {() => void} action
 */
export const button = (text, target, action) =>
  element("button", { ariaLabel: `${text} ${target}`, onclick: (event) => event.detail < 2 && action() }, text);

/** @param {string} label @param {{ id: string } | { user: string }} what */
export const close = (label, what) => ask(`Close ${label}?`, "The client is told to come back, and usually does.", "Close", () => ["close", what]);

/** @param {string} label @param {Whom} whom */
export const unban = (label, whom) => ask(`Lift the ban on ${label}?`, "", "Unban", () => ["unban", whom]);

/** @param {string} label @param {string} user */
export const discard = (label, user) =>
  ask(`Discard what is kept for ${label}?`, "The relay will not send those messages again.", "Discard", () => ["discard", { user }]);

/** @param {string} label @param {Whom} whom */
export function ban(label, whom) {
  const effect = "user" in whom ? "Their connections are closed, and their logins refused." : "New connections from it are refused.";
  ask(`Ban ${label}?`, effect, "Ban", () => ["ban", { ...whom, duration: field("ban-length").value, reason: field("ban-reason").value }]);
  byId("ban-terms").hidden = false;
}

/** @param {string} duration */
export const startMaintenance = (duration) =>
  ask("Start maintenance?", "Every connection is closed now.", "Start", () => ["start-maintenance", { duration }]);

export const endMaintenance = () => ask("End maintenance?", "Clients are let in again.", "End", () => ["end-maintenance", {}]);

/** @param {string} question @param {string} effect @param {string} verb @param {() => [string, object]} request */
function ask(question, effect, verb, request) {
  const form = /** @type {HTMLFormElement} */ (byId("confirm-form"));
  form.reset();
  byId("question").textContent = question;
  byId("effect").textContent = effect;
  byId("yes").textContent = verb;
  byId("ban-terms").hidden = true;
  form.onsubmit = () => act(...request());
  dialog.showModal();
}

/** @param {string} path @param {object} body */
async function act(path, body) {
  try {
    /** @type {{ message: string, matched?: unknown[] }} */
    const { message, matched } = await call(path, body);
    notify("user" in body && matched?.length === 0 ? "warn" : "good", message);
  } catch (failure) {
    if (!(failure instanceof Failure)) throw failure;
    notify("bad", `${failure.message}${failure.status ? ". Nothing was done." : ", so this may not have been done."}`);
  }
  dispatchEvent(new Event("acted"));
}

/** @param {string} className @param {string} text */
function notify(className, text) {
  Object.assign(byId("notice"), { className, textContent: text });
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => (byId("notice").textContent = ""), NOTICE_MS);
}

byId("yes").onclick = (event) => event.detail < 2;
byId("no").onclick = (event) => event.detail < 2 && dialog.close();
