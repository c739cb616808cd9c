// Figures as people read them, in the units that the command line uses.

/**
 * @param {number} value
 * @param {number} step
 * @param {string[]} units
 */
function scaled(value, step, units) {
  let power = 0;
  for (; value >= 999.5 && power < units.length - 1; power++) value /= step;
  return `${Number(value.toFixed(value < 99.95 && power > 0 ? 1 : 0))}\u00a0${units[power]}`;
}

/** @param {number} value */
export const bytes = (value) => scaled(value, 1024, ["B", "KiB", "MiB", "GiB", "TiB", "PiB"]);

/** @param {number} bitsPerSecond */
export const rate = (bitsPerSecond) => scaled(bitsPerSecond, 1000, ["bps", "kbps", "Mbps", "Gbps", "Tbps"]);

/** @param {number} value */
export const number = (value) => value.toLocaleString("en");

/** @param {number} fraction */
export const percent = (fraction) => (fraction > 0 && fraction < 0.005 ? "<1%" : `${Math.round(100 * fraction)}%`);

/**
 * @param {number} count
 * @param {string} noun
 */
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} ms */
export function time(ms) {
  const size = Math.abs(ms);
  /** @type {[number, string]} */
  const [unit, label] =
    size < 1000 ? [1, "ms"] : size < 90e3 ? [1e3, "s"] : size < 5400e3 ? [60e3, "min"] : [3600e3, "h"];
  return `${ms < 0 ? "−" : ""}${Number((size / unit).toFixed(size < 10 * unit ? 1 : 0))}\u00a0${label}`;
}

/** @param {number} ms */
export function clock(ms) {
  const seconds = Math.round(ms / 1000);
  const [minutes, rest] = [Math.floor(seconds / 60), String(seconds % 60).padStart(2, "0")];
  return minutes < 60
    ? `${minutes}:${rest}`
    : `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}:${rest}`;
}

const DATE = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

/** @param {number} unixMs */
export const date = (unixMs) => DATE.format(unixMs);

/** @param {unknown} error */
export function sentence(error) {
  const text = error instanceof Error ? error.message : String(error);
  return `${text.charAt(0).toUpperCase()}${text.slice(1).replace(/\.$/, "")}.`;
}

export const ABSENT = "–";
