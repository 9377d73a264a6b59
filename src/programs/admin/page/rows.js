// The rows of the page's lists, each with its key.

/** @import { Ban, Connection, Problem, Repeated, User } from "./api.js" */
import { ban, button, close, discard, unban } from "./actions.js";
import { bytes, counted, duration, element, time } from "./view.js";

/** @typedef {[string, HTMLElement]} Row */

/** @type {Record<string, string>} */
const LOSSES = { expired: "not fetched in time", full: "the store was full", damaged: "damaged on the disk", discarded: "discarded by you" };

/** The id goes with the name, which its user has chosen. @param {string} user @param {string | null | undefined} name */
const labelOf = (user, name) => (name && name !== user ? `\u2068${name}\u2069 (${user})` : user);

/** @param {string} title @param {(string | null | undefined | false)[]} notes @param {HTMLElement[]} buttons @param {...HTMLElement} details */
function row(title, notes, buttons, ...details) {
  const text = element("div", {}, element("bdi", {}, title), element("small", {}, notes.filter(Boolean).join(" · ")));
  return element("li", {}, text, element("menu", {}, ...buttons), ...details);
}

/** @param {Problem} problem @returns {Row} */
export function problemRow({ kind, severity, cause, since, advice }) {
  const title = element("strong", { className: severity === "failure" ? "bad" : "warn" }, cause);
  return [kind, element("li", {}, element("div", {}, title, element("span", {}, advice), element("small", {}, `Since ${time(since)}`)))];
}

/** @param {Connection} connection @returns {Row} */
export function connectionRow({ id, user, name, address, age_seconds, held_bytes, errors, bytes_in, bytes_out }) {
  const label = user === null ? (address ?? id) : labelOf(user, name);
  const traffic = `${bytes(bytes_in)} in, ${bytes(bytes_out)} out`;
  const notes = [address, `for ${duration(age_seconds)}`, traffic, errors > 0 && counted(errors, "error"), held_bytes > 0 && `holds ${bytes(held_bytes)}`];
  const buttons = [
    button("Close", label, () => close(`the connection of ${label}`, { id })),
    button("Ban", label, () => ban(label, user === null ? { address: label } : { user })),
  ];
  return [id, row(name ?? user ?? "(not logged in)", notes, buttons)];
}

/** @param {Ban} ban */
const terms = ({ until, reason }) => `${until ? `until ${time(until)}` : "for good"}${reason && `: ${reason}`}`;

/** @param {Ban} it @returns {Row} */
export function banRow(it) {
  const { user, name, address = "" } = it;
  const label = user === undefined ? address : labelOf(user, name);
  const lift = button("Unban", label, () => unban(label, user === undefined ? { address } : { user }));
  return [JSON.stringify([user, address]), row(name ?? label, [name && user, terms(it)], [lift])];
}

/** @param {User} it @returns {Row} */
export function userRow({ user, name, connections, ban: banned, address, last_seen, kept, errors = [], closes = [], dropped = [] }) {
  const label = labelOf(user, name);
  const presence = connections.length > 0 ? "online" : last_seen && `last seen ${time(last_seen)}`;
  const buttons = [
    Object.assign(button("Close", label, () => close(`the connections of ${label}`, { user })), { hidden: connections.length === 0 }),
    banned ? button("Unban", label, () => unban(label, { user })) : button("Ban", label, () => ban(label, { user })),
    Object.assign(button("Discard", `what is kept for ${label}`, () => discard(label, user)), { hidden: !kept?.count }),
  ];
  /** @param {Repeated} event */
  const when = ({ count, last_at }) => `${counted(count, "time")}, last on ${time(last_at)}`;
  const messages = kept?.oldest.map((it) => `${it.id ?? it.type}, ${bytes(it.bytes)}, ${duration(it.age_seconds)} old`) ?? [];
  const facts = Object.entries({
    Banned: banned ? [terms(banned)] : [],
    Connections: connections.map((it) => `${it.address ?? "no address"}, for ${duration(it.age_seconds)}`),
    Kept: kept ? [kept.count > 0 ? `${counted(kept.count, "message")}, the oldest first:` : "nothing waits here", ...messages] : [],
    Dropped: dropped.map((it) => `${counted(it.count, "message")}, ${LOSSES[it.why] ?? it.why}, last on ${time(it.last_at)}`),
    Errors: errors.map((it) => `${it.code} ${it.name ?? ""} from the ${it.from}, ${when(it)}`),
    Closes: closes.map((it) => `${it.code ?? "without a code"}, ${when(it)}`),
  }).filter(([, lines]) => lines.length > 0);
  const details = facts.flatMap(([term, lines]) => [element("dt", {}, term), element("dd", {}, lines.join("\n"))]);
  return [user, row(name ?? user, [name && user, presence, address], buttons, element("dl", {}, ...details))];
}
