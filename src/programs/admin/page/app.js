// Shows the server's state every two seconds.

/** @import { Connection, Status, User } from "./api.js" */
import { ban, endMaintenance, startMaintenance } from "./actions.js";
import { Failure, call, setToken } from "./api.js";
import { drawCharts } from "./charts.js";
import { banRow, connectionRow, problemRow, userRow } from "./rows.js";
import { List, byId, bytes, counted, duration, element, field, number, patch, time } from "./view.js";

const PAGE = 25;

const lists = { problems: new List("problems"), users: new List("users"), connections: new List("connection-list"), bans: new List("bans") };
let offset = 0;
let search = "";
/** An answer is shown only if no later one has been. */
const refreshes = { begun: 0, shown: 0 };
/** @type {Date | undefined} */
let lastAnswer;

/** @param {boolean} isAsked The user has done something, and waits for its result. */
async function refresh(isAsked) {
  const turn = ++refreshes.begun;
  /** @type {[Status, Connection[], User[]] | Failure} */
  const answers = await Promise.all([
    call("status"),
    call(`connections?sort=${field("sort").value}&offset=${offset}&limit=${PAGE}`),
    search ? call(`users?q=${encodeURIComponent(search)}`) : [],
  ]).catch((failure) => failure);
  if (turn < refreshes.shown) return;
  refreshes.shown = turn;
  const needsToken = answers instanceof Failure && answers.status === 401;
  if (needsToken || !(answers instanceof Failure)) byId("login").hidden = !needsToken;
  byId("main").classList.toggle("stale", answers instanceof Failure);
  if (answers instanceof Failure) return showFailure(answers);
  const [status, connections, users] = answers;
  lastAnswer = new Date();
  byId("main").hidden = false;
  showStatus(status);
  lists.problems.show(status.problems.map(problemRow), true);
  lists.bans.show(status.bans.map(banRow), isAsked);
  lists.connections.show(connections.map(connectionRow), isAsked);
  lists.users.show(users.map(userRow), isAsked);
  byId("users").dataset.empty = search ? "Nobody matches. Users are known from their first login here." : "";
  byId("range").textContent = connections.length > 0 ? `${offset + 1} to ${offset + connections.length} of ${number(status.connections)}` : "";
  field("previous").disabled = offset === 0;
  field("next").disabled = offset + PAGE >= status.connections;
}

/** @param {Failure} failure */
function showFailure({ status, message }) {
  setHealth("bad", status === 401 ? "The admin token is needed" : message);
  if (status === 401) byId("token-hint").textContent ||= sessionStorage.getItem("token") ? "This token is wrong." : "";
  if (lastAnswer) byId("summary").textContent = `All below is from ${time(lastAnswer)}, and out of date.`;
}

/** @param {string} className @param {string} text */
function setHealth(className, text) {
  patch(byId("health"), element("strong", { className }, text));
}

/** @param {Status} status @returns {[string, string]} */
function health({ problems, maintenance, ready }) {
  const tone = problems.some(({ severity }) => severity === "failure") ? "bad" : "warn";
  if (maintenance) return [tone, "In maintenance"];
  if (!ready) return [tone, "Shutting down"];
  return problems.length > 0 ? [tone, counted(problems.length, "problem")] : ["good", "Healthy"];
}

/** @param {Status} status */
function showStatus(status) {
  setHealth(...health(status));
  const facts = [`${number(status.connections)} of ${number(status.max_connections)} connections`, counted(status.users, "user")];
  if (status.kept_messages !== null) facts.push(`${counted(status.kept_messages, "message")} (${bytes(status.kept_bytes ?? 0)}) kept for redelivery`);
  byId("summary").textContent = [...facts, `version ${status.version}`].join(" · ");
  byId("problems-card").hidden = status.problems.length === 0;
  byId("start-maintenance").hidden = Boolean(status.maintenance);
  byId("end-maintenance").hidden = !status.maintenance;
  const left = status.maintenance?.seconds_left;
  byId("maintenance-left").textContent = left ? `Clients are told to come back in ${duration(left)}.` : "Clients keep trying, and are refused.";
  for (const option of byId("ban-length").querySelectorAll("option")) option.hidden = "long" in option.dataset && !status.bans_for_good;
  drawCharts(status);
  const limits = Object.entries(status.limits).map(([name, value]) => {
    const isSize = /bytes|budget/.test(name) && /^\d+$/.test(value);
    return element("div", {}, element("dt", {}, name), element("dd", {}, isSize ? bytes(Number(value)) : value));
  });
  patch(byId("limits"), element("dl", {}, ...limits));
}

/** @param {string} id @param {() => void} handle */
function onSubmit(id, handle) {
  byId(id).onsubmit = (event) => {
    event.preventDefault();
    handle();
  };
}

/** @param {number} first */
function turnTo(first) {
  offset = Math.max(0, first);
  refresh(true);
}

function find() {
  search = field("search-text").value.trim();
  refresh(true);
}

onSubmit("login", () => {
  const isUsable = setToken(field("token").value);
  byId("token-hint").textContent = isUsable ? "" : "This is not the token, which is one word of plain letters, digits and signs.";
  refresh(true);
});
onSubmit("search", find);
onSubmit("ban", () => {
  const text = field("ban-whom").value.trim();
  field("ban-whom").value = "";
  ban(text, field("ban-kind").value === "user" ? { user: text } : { address: text });
});
onSubmit("start-maintenance", () => startMaintenance(field("maintenance-length").value));
onSubmit("end-maintenance", endMaintenance);
byId("search-text").oninput = find;
byId("sort").onchange = () => turnTo(0);
byId("previous").onclick = () => turnTo(offset - PAGE);
byId("next").onclick = () => turnTo(offset + PAGE);
addEventListener("acted", () => refresh(true));
document.onvisibilitychange = () => document.hidden || refresh(false);

refresh(true);
setInterval(() => document.hidden || refresh(false), 2000);
