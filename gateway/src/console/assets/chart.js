// Draws a line chart of one figure over the last few minutes.

import { h, svg } from "./dom.js";
import { ABSENT } from "./format.js";

const [WIDTH, HEIGHT] = [300, 60];
const SPANS_MINUTES = [1, 2, 5];
/** The line is broken where two points lie further apart than this. */
const GAP_MS = 12e3;

/**
 * @param {{label: string, hint: string, figure: keyof import("./api.js").Point,
 *   format: (value: number) => string}} kind
 * @param {import("./api.js").Status} status
 */
export function chart({ label, hint, figure, format }, { history, is_live }) {
  const minutes = SPANS_MINUTES.find((span) => (history[0]?.[0] ?? 0) <= span * 60e3) ?? 5;
  const values = history.flatMap(([, point]) => point[figure] ?? []);
  const [least, most] = [Math.min(0, ...values), Math.max(0, ...values)];
  const x = (/** @type {number} */ ageMs) => (WIDTH * (1 - ageMs / (minutes * 60e3))).toFixed(1);
  const y = (/** @type {number} */ value) =>
    (HEIGHT - ((HEIGHT - 4) * (value - least)) / (most - least || 1)).toFixed(1);

  /** @type {[number, number][][]} */
  const runs = [];
  history.forEach(([age, point], index) => {
    const [value, before] = [point[figure], history[index - 1]];
    if (value === null) return;
    if (!before || before[1][figure] === null || before[0] - age > GAP_MS) runs.push([]);
    runs[runs.length - 1].push([age, value]);
  });
  const lines = runs.map((run) => `M${run.map(([age, value]) => `${x(age)} ${y(value)}`).join("L")}h0`);
  const areas = runs.map((run, index) => `${lines[index]}V${y(0)}H${x(run[0][0])}Z`);

  const now = is_live ? (history[history.length - 1]?.[1][figure] ?? null) : null;
  return h(
    "figure",
    { class: `chart${least < 0 ? " critical" : ""}`, title: hint },
    h("figcaption", {}, h("span", {}, label), h("strong", {}, now === null ? ABSENT : format(now))),
    svg(
      "svg",
      { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" },
      svg("path", { class: "axis", d: `M0 ${y(0)}H${WIDTH}` }),
      svg("path", { class: "area", d: areas.join("") }),
      svg("path", { class: "line", d: lines.join("") }),
    ),
    h("p", {}, h("span", {}, `last ${minutes} min`), h("span", {}, extreme(figure, values, format))),
  );
}

/**
 * Describes the figure's worst or busiest value in the chart.
 * @param {string} figure
 * @param {number[]} values
 * @param {(value: number) => string} format
 */
function extreme(figure, values, format) {
  if (values.length === 0) return "";
  return figure === "slack_ms" ? `low ${format(Math.min(...values))}` : `peak ${format(Math.max(...values))}`;
}
