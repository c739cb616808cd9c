// A picture of where an object's blocks lie: a row for each disk, from the first block on the left to the last.

import { request } from "./api.js";
import { h, name, svg, update } from "./dom.js";
import { bytes, counted, number, sentence } from "./format.js";

/**
 * @typedef {{disks: number[], bytes: number, cells: number[]}} Row
 * @typedef {{blocks: number, blocks_per_column: number, rows: Row[], can_lose: string?}} Picture
 */

const COLOURS = 6;
/** The picture is fetched again this often while blocks are moving, and once more when they have stopped. */
const REFRESH_MS = 10e3;

/**
 * @param {string} bucket
 * @param {string} key
 * @param {AbortSignal} signal
 */
export function blocksSection(bucket, key, signal) {
  /** @type {Picture?} */
  let picture = null;
  /** @type {import("./api.js").StorageNode[]} */
  let nodes = [];
  let [fetchedAt, isStale] = [0, false];
  const [caption, grid] = [h("span", { class: "note" }), h("div", { class: "blocks" })];

  async function load() {
    [fetchedAt, isStale] = [performance.now(), false];
    try {
      picture = await request("GET", "blocks", { bucket, key }, { signal });
      draw();
    } catch (error) {
      update(caption, sentence(error));
      isStale = true;
    }
  }

  function draw() {
    if (!picture) return;
    const { blocks, blocks_per_column, rows, can_lose } = picture;
    const disks = counted(
      rows.reduce((sum, row) => sum + row.disks.length, 0),
      "disk",
    );
    const scale = blocks_per_column > 1 ? `; each column is ${number(blocks_per_column)} blocks` : "";
    const loss = can_lose ? `. It can lose ${can_lose}.` : "";
    update(
      caption,
      blocks > 0 ? `${counted(blocks, "block")} on ${disks}, from first to last${scale}${loss}` : "It has no blocks.",
    );
    const homes = new Map(nodes.flatMap((node, place) => node.disks.map((disk) => [disk.id, { node, place, disk }])));
    const most = Math.max(...rows.map((row) => Math.max(...row.cells)));
    const lines = rows.map((row) => {
      const [first, last] = [row.disks[0], row.disks[row.disks.length - 1]];
      const home = first === last ? homes.get(first) : undefined;
      const isAway = home?.disk.state === "down" || home?.disk.state === "failed";
      const label = first === last ? `Disk ${first}` : `Disks ${first}–${last}`;
      return h(
        "div",
        { class: isAway ? "away" : `colour-${(home?.place ?? 0) % COLOURS}` },
        h("span", {}, label),
        h("span", { class: "home" }, isAway ? home?.disk.state : home && name(home.node.label)),
        h("div", { class: "strip" }, strip(row.cells, most, label)),
        h("span", { class: "note" }, bytes(row.bytes)),
      );
    });
    grid.hidden = rows.length === 0;
    update(grid, lines);
  }

  load();
  return {
    element: h("section", { class: "card panel" }, h("header", {}, h("h2", {}, "Where its blocks lie"), caption), grid),
    /** @param {import("./api.js").Status} status */
    show({ cluster }) {
      nodes = cluster?.nodes ?? [];
      isStale ||= (cluster?.maintenance.pending_blocks ?? 0) > 0;
      if (isStale && performance.now() - fetchedAt > REFRESH_MS) load();
      draw();
    },
    /** Marks roughly where the player is. */
    follow(/** @type {number} */ fraction) {
      if (Number.isFinite(fraction)) grid.style.setProperty("--position", `${100 * fraction}%`);
    },
  };
}

/**
 * @param {number[]} cells
 * @param {number} most The count that is drawn at full strength.
 * @param {string} label
 */
function strip(cells, most, label) {
  const width = 1 - Math.min(0.2, cells.length / 400);
  const paths = [...new Set(cells)].filter(Boolean).map((count) => {
    const d = cells.map((cell, column) => (cell === count ? `M${column} 0h${width}v1h-${width}z` : "")).join("");
    return svg("path", { d, opacity: 0.3 + (0.7 * count) / most });
  });
  const summary = `${label}: ${counted(
    cells.reduce((sum, cell) => sum + cell, 0),
    "block",
  )}`;
  return svg(
    "svg",
    { viewBox: `0 0 ${cells.length - 1 + width} 1`, preserveAspectRatio: "none", role: "img", "aria-label": summary },
    paths,
  );
}
