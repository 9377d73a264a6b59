// Line charts of the last ten minutes.

const SPAN_MS = 600_000;
const SVG = "http://www.w3.org/2000/svg";

/** Children that are strings stay text. */
export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function bytes(count) {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(count, 1)) / 10));
  return `${number(count / 1024 ** power)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 100 ? 1 : 0 });

/** The points of a level. */
export const levels = (history, read) => history.map((sample) => [sample.uptime_ms, read(sample)]);

/** The points of a total, as its growth each second. */
export const rates = (history, read) =>
  history.slice(1).map((sample, index) => {
    const before = history[index];
    return [sample.uptime_ms, (1000 * ((read(sample) ?? 0) - (read(before) ?? 0))) / Math.max(1, sample.uptime_ms - before.uptime_ms)];
  });

/** Each of `series` has a `label` and `points`. With a `limit`, that is the top of the chart. */
export function draw(section, series, { format = number, limit } = {}) {
  const points = series.flatMap((line) => line.points);
  const now = Math.max(0, ...points.map(([time]) => time));
  const top = Math.max(limit ?? 1, ...points.map(([, value]) => value));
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
