// Line charts of the last ten minutes.

/** @import { Sample, Status } from "./api.js" */
import { byId, bytes, element, number } from "./view.js";

const SPAN_MS = 600_000;
const SVG = "http://www.w3.org/2000/svg";

/** @typedef {[time: number, value: number]} Point */
/** @typedef {(history: Sample[], read: (sample: Sample) => number | undefined) => Point[]} Points */

/** The points of a level. @type {Points} */
const levels = (history, read) => history.map((sample) => [sample.uptime_ms, read(sample) ?? 0]);

/** The points of a total, as its growth each second. @type {Points} */
const rates = (history, read) =>
  history.slice(1).map((sample, index) => {
    const before = history[index];
    return [sample.uptime_ms, (1000 * ((read(sample) ?? 0) - (read(before) ?? 0))) / Math.max(1, sample.uptime_ms - before.uptime_ms)];
  });

/** @param {Status} status */
export function drawCharts({ history, error_names, connections, held_bytes, memory_budget }) {
  draw("connections", [{ label: `${number(connections)} open`, points: levels(history, (it) => it.connections) }]);
  const directions = ["in", "out"].map((way) => {
    const points = rates(history, (it) => it.messages[way]);
    return { label: `${number(points.at(-1)?.[1] ?? 0)} ${way}`, points };
  });
  draw("messages", directions);
  const errors = Object.entries(history.at(-1)?.errors ?? {}).map(([code, total]) => {
    const count = total - (history[0].errors[code] ?? 0);
    return { count, label: `${code} ${error_names[code] ?? ""}: ${number(count)} in all`, points: rates(history, (it) => it.errors[code]) };
  });
  draw("errors", errors.filter(({ count }) => count > 0));
  draw("memory", [{ label: `${bytes(held_bytes)} of the budget`, points: levels(history, (it) => it.held_bytes) }], bytes, memory_budget);
}

/** The chart reaches up to `limit` at least. @param {string} id @param {{ label: string, points: Point[] }[]} series */
function draw(id, series, format = number, limit = 1) {
  const section = byId(id);
  const points = series.flatMap((line) => line.points);
  const now = Math.max(0, ...points.map(([time]) => time));
  const top = Math.max(limit, ...points.map(([, value]) => value));
  const svg = document.createElementNS(SVG, "svg");
  svg.setAttribute("viewBox", "0 0 100 100");
  svg.setAttribute("preserveAspectRatio", "none");
  svg.setAttribute("aria-hidden", "true");
  const legend = series.map(({ label, points }, index) => {
    const line = svg.appendChild(document.createElementNS(SVG, "polyline"));
    line.setAttribute("class", `series-${index % 5}`);
    line.setAttribute("points", points.map(([time, value]) => [Math.max(0, 100 - (100 * (now - time)) / SPAN_MS), 100 - (100 * value) / top]).join(" "));
    return element("span", { className: `series-${index % 5}` }, label);
  });
  const times = element("small", {}, element("span", {}, "10 min ago"), element("span", {}, "now"));
  section.querySelector("figure")?.remove();
  section.append(element("figure", {}, element("small", {}, format(top)), svg, times, element("figcaption", {}, ...legend)));
}
