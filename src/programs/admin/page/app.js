// Shows /api/status every two seconds, and sends the operator's actions.

import { bytes, draw, element, levels, number, rates } from "./charts.js";

const byId = (id) => document.getElementById(id);
const duration = (seconds) => (seconds < 100 ? `${seconds} s` : seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`);

// A list that moved between aiming and clicking would have the wrong client banned.
let isAiming = false;
for (const list of document.querySelectorAll("ul")) {
  list.onpointerenter = () => (isAiming = true);
  list.onpointerleave = () => (isAiming = false);
}

async function call(path, body) {
  const headers = sessionStorage.token ? { Authorization: `Bearer ${sessionStorage.token}` } : {};
  const request = { headers, signal: AbortSignal.timeout(5000), ...(body && { method: "POST", body: JSON.stringify(body) }) };
  const response = await fetch(`api/${path}`, request);
  byId("login").hidden = response.status !== 401;
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.error.message), { isRefusal: true });
  return answer;
}

async function act(path, body) {
  const problem = await call(path, body).then(() => "", (failure) => failure.message);
  Object.assign(byId("problem"), { textContent: problem, hidden: !problem });
  await refresh(true);
}

async function refresh(hasActed) {
  try {
    show(await call("status"), hasActed);
  } catch (failure) {
    setHealth("bad", failure.isRefusal ? failure.message : "The server does not answer");
  }
}

function setHealth(className, textContent) {
  Object.assign(byId("health"), { className, textContent });
}

function health(status) {
  const left = status.maintenance?.seconds_left;
  if (status.maintenance) return ["warn", left ? `In maintenance, ${duration(left)} left` : "In maintenance"];
  if (!status.ready) return ["warn", "Shutting down"];
  if (status.upstream_up === false) return ["bad", "The upstream is down"];
  if (status.connections >= status.max_connections) return ["bad", "Full"];
  if (status.held_bytes > status.memory_budget / 2) return ["warn", "Memory is short"];
  return ["good", "Healthy"];
}

function show(status, hasActed) {
  document.querySelector("main").hidden = false;
  setHealth(...health(status));
  const facts = [`${number(status.connections)} of ${number(status.max_connections)} connections`, `${number(status.users)} users`];
  if (status.upstream_up !== null) facts.push(`the upstream is ${status.upstream_up ? "up" : "down"}`);
  if (status.kept_messages !== null) facts.push(`${number(status.kept_messages)} messages (${bytes(status.kept_bytes)}) kept for redelivery`);
  byId("summary").textContent = facts.join(" · ");
  byId("start-maintenance").hidden = Boolean(status.maintenance);
  byId("end-maintenance").hidden = !status.maintenance;
  showCharts(status);
  if (hasActed || !isAiming) {
    byId("most-refused").replaceChildren(...status.most_refused.map((it) => connectionRow(it, `${number(it.errors)} errors`)));
    byId("heaviest").replaceChildren(...status.heaviest.map((it) => connectionRow(it, bytes(it.held_bytes))));
    byId("bans").replaceChildren(...status.bans.map(banRow));
  }
  const limits = Object.entries(status.limits).map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value)));
  byId("limits").replaceChildren(...limits);
}

function showCharts({ history, error_names, connections, held_bytes, memory_budget }) {
  draw(byId("connections"), [{ label: `${number(connections)} open`, points: levels(history, (it) => it.connections) }]);
  const directions = ["in", "out"].map((way) => {
    const points = rates(history, (it) => it.messages[way]);
    return { label: `${number(points.at(-1)?.[1] ?? 0)} ${way}`, points };
  });
  draw(byId("messages"), directions);
  const errors = Object.entries(history.at(-1)?.errors ?? {}).map(([code, total]) => {
    const count = total - (history[0].errors[code] ?? 0);
    return { count, label: `${code} ${error_names[code] ?? ""}: ${number(count)} in all`, points: rates(history, (it) => it.errors[code]) };
  });
  draw(byId("errors"), errors.filter(({ count }) => count > 0));
  const held = { label: `${bytes(held_bytes)} of the budget`, points: levels(history, (it) => it.held_bytes) };
  draw(byId("memory"), [held], { format: bytes, limit: memory_budget });
}

const button = (label, path, body) => element("button", { onclick: () => act(path, body()) }, label);
const row = (name, note, ...rest) => element("li", {}, element("div", {}, element("bdi", {}, name), element("small", {}, note)), ...rest);

function connectionRow({ id, user, address, age_seconds }, amount) {
  const ban = () => ({ ...(user === null ? { address } : { user }), duration: byId("ban").elements.duration.value });
  const note = `${address ?? "no address"}, for ${duration(age_seconds)}`;
  return row(user ?? "(not logged in)", note, amount, button("Close", "close", () => ({ id })), button("Ban", "ban", ban));
}

function banRow({ user, address, seconds_left }) {
  return row(user ?? address, address ? "address" : "user", `${duration(seconds_left)} left`, button("Unban", "unban", () => ({ user, address })));
}

function onSubmit(id, handle) {
  byId(id).onsubmit = (event) => {
    event.preventDefault();
    handle(Object.fromEntries(new FormData(event.target)));
  };
}

onSubmit("login", ({ token }) => {
  sessionStorage.token = token.trim();
  refresh();
});
onSubmit("ban", ({ kind, whom, duration }) => act("ban", { [kind]: whom, duration }));
onSubmit("start-maintenance", (fields) => confirm("Close every connection now?") && act("start-maintenance", fields));
onSubmit("end-maintenance", () => act("end-maintenance", {}));

refresh();
setInterval(() => document.hidden || refresh(), 2000);
