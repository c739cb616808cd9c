// The cluster at a glance.

import { change } from "./api.js";
import { chart } from "./chart.js";
import { complain } from "./dialogs.js";
import { button, h, member, meter, prose, state, update } from "./dom.js";
import { bytes, counted, number, percent, rate, time } from "./format.js";
import { SLACK_HINT, nodesSection } from "./nodes.js";
import { recordingsSection } from "./recordings.js";

/** @typedef {import("./api.js").Cluster} Cluster */

/** @type {Parameters<typeof chart>[0][]} */
const CHARTS = [
  { label: "Viewers", figure: "viewers", format: number, hint: "Streams that are using a lease" },
  {
    label: "Disk reads",
    figure: "read_bytes_per_second",
    format: (value) => `${bytes(value)}/s`,
    hint: "On all disks",
  },
  { label: "Longest queue", figure: "queued_reads", format: number, hint: "Reads that wait for the busiest disk" },
  { label: "Least slack", figure: "slack_ms", format: time, hint: SLACK_HINT },
];
const MAX_GATEWAYS = 12;

/** The most that has been pending since maintenance was last seen idle, to measure progress against. */
let peakPendingBytes = 0;

/** @returns {import("./route.js").Page} */
export function clusterPage() {
  const health = h("section", { class: "health" }, h("h1", {}, "Asking the cluster…"));
  const [cards, charts] = ["cards", "card charts"].map((kind) => h("section", { class: kind }));
  const [nodes, servers] = [nodesSection(), h("section", { class: "cards servers" })];
  const recordings = recordingsSection();
  const figures = h("div", { class: "stack", hidden: true }, cards, charts, recordings.element, nodes.element, servers);
  return {
    title: "Cluster",
    element: h("div", { class: "stack" }, health, figures),
    show(status) {
      const {
        cluster,
        is_live,
        age_ms,
        health: { level, headline, details },
      } = status;
      const staleness = `The figures below are ${age_ms ? `${time(age_ms)} old` : "the last that were known"}.`;
      const lines = cluster && !is_live ? [...details, staleness] : details;
      health.className = `health ${level}`;
      update(
        health,
        h("h1", {}, headline),
        h(
          "ul",
          {},
          lines.map((line) => h("li", {}, prose(line))),
        ),
      );
      figures.hidden = !cluster;
      figures.classList.toggle("stale", !is_live);
      if (!cluster) return;
      update(cards, viewersCard(cluster), storageCard(cluster), maintenanceCard(cluster, status.is_copying_held_up));
      update(
        charts,
        CHARTS.map((kind) => chart(kind, status)),
      );
      if (is_live) recordings.refresh();
      nodes.show(cluster);
      update(servers, serverCards(cluster));
    },
  };
}

/**
 * @param {import("./dom.js").Child} heading
 * @param {[string, string]} figure The large figure, and the text beside it.
 * @param {HTMLElement} bar
 * @param {string[]} notes
 */
function card(heading, [large, small], bar, notes) {
  return h(
    "article",
    { class: "card summary" },
    h("header", {}, heading),
    h("p", { class: "figure" }, h("strong", {}, large), " ", small),
    bar,
    notes.map((note) => h("p", { class: "note" }, prose(note))),
  );
}

/** @param {Cluster} cluster */
function viewersCard({ streams }) {
  const { active, held, waiting, room, limited_by } = streams;
  const limit = limited_by ? ` The limit: ${limited_by.replace(/\.$/, "")}.` : "";
  const bar = meter((active + held) / (active + held + room || 1), active + held > 0 && room === 0 ? "warning" : "");
  const playing = held > 0 ? `playing and ${number(held)} holding a place` : "playing";
  const use = active + held > 0 ? `${playing}, at ${rate(streams.reserved_bits_per_second)}` : playing;
  const verdict = room > 0 ? `Room for ${number(room)} more` : "No room for more";
  const space = `${verdict} at ${rate(streams.room_bits_per_second)}`;
  return card(h("h2", {}, "Viewers"), [number(active), waiting > 0 ? `${use}; ${number(waiting)} in line` : use], bar, [
    `${space}${streams.headroom && room > 0 ? ", even if a node is lost" : ""}.${room === 0 ? limit : ""}`,
  ]);
}

/** @param {Cluster} cluster */
function storageCard({ nodes, objects, buckets, object_bytes, old_versions, old_bytes, can_lose }) {
  const disks = nodes.flatMap((node) => node.disks);
  const used = disks.reduce((sum, disk) => sum + disk.used_bytes, 0);
  const capacity = disks.reduce((sum, disk) => sum + disk.capacity_bytes, 0);
  const fill = used / (capacity || 1);
  const figure = `of ${bytes(capacity)}, ${percent(fill)} full`;
  return card(h("h2", {}, "Storage"), [bytes(used), figure], meter(fill, fill >= 0.9 ? "warning" : ""), [
    `${counted(objects, "object")} in ${counted(buckets, "bucket")}: ${bytes(object_bytes)} before copies.`,
    ...(can_lose ? [`Can lose ${can_lose}.`] : []),
    ...(old_versions > 0 ? [`${counted(old_versions, "old version")} in the trash: ${bytes(old_bytes)}.`] : []),
  ]);
}

/** @param {Cluster} cluster */
function maintenanceCard({ maintenance, nodes }, isHeldUp = false) {
  const { pending_blocks, pending_bytes, endangered_blocks, moved_bytes, paused } = maintenance;
  peakPendingBytes = pending_blocks > 0 ? Math.max(peakPendingBytes, pending_bytes) : 0;
  const isDraining = nodes.some((node) => node.disks.some((disk) => disk.role === "draining"));
  const isRepairing = endangered_blocks > 0;
  const isPaused = paused && !isRepairing && !isDraining;

  /** @type {[string, string]} */
  let figure = [isPaused ? "Paused" : "Idle", ""];
  let note = `Nothing to repair or move.${moved_bytes > 0 ? ` ${bytes(moved_bytes)} moved in all.` : ""}`;
  if (pending_bytes > 0) {
    const left = `about ${time(Math.max(1000, maintenance.time_left_ms))} left`;
    const work = isRepairing ? "Repairing" : isDraining ? "Draining" : "Rebalancing";
    const isWaiting = isHeldUp || maintenance.time_left_ms === 0;
    if (!isPaused) figure = isWaiting ? ["Waiting", "nothing has moved lately"] : [work, left];
    note = `${bytes(pending_bytes)} to copy; ${counted(pending_blocks, "block")} pending.`;
  } else if (isRepairing) {
    figure = ["Waiting", "to repair"];
    note = `Copies of ${counted(endangered_blocks, "block")} wait for their disks, or for others to take them.`;
  } else if (pending_blocks > 0) {
    figure = isPaused ? figure : ["Finishing", ""];
    note = `${counted(pending_blocks, "block")} pending, with nothing to copy.`;
  }
  const toggle = () => change("rebalance", { paused: !paused }).catch(complain);
  return card(
    [
      h("h2", {}, "Maintenance"),
      button(paused ? "Resume rebalancing" : "Pause rebalancing", toggle, { class: "small" }),
    ],
    figure,
    meter(peakPendingBytes > 0 ? 1 - pending_bytes / peakPendingBytes : 0),
    paused ? [note, "Rebalancing is paused. Repairs and drains go on."] : [note],
  );
}

/** @param {Cluster} cluster */
function serverCards({ coordinators, gateways, gateway_names }) {
  /** @type {(heading: string, rows: [HTMLElement | string, HTMLElement | string][]) => HTMLElement} */
  const list = (heading, rows) => {
    const items = rows.map(([who, standing]) => h("li", {}, who, standing));
    return h("article", { class: "card" }, h("h2", {}, heading), h("ul", {}, items));
  };
  const tone = (/** @type {string} */ word) => ({ unreachable: "critical", "catching up": "warning" })[word] ?? "good";
  /** @type {[HTMLElement | string, HTMLElement | string][]} */
  const outlets = [...gateways]
    .sort()
    .slice(0, MAX_GATEWAYS)
    .map((url) => [member({ name: gateway_names[url], address: url }), state("good", "up")]);
  if (gateways.length > MAX_GATEWAYS) outlets.push([`and ${number(gateways.length - MAX_GATEWAYS)} more`, ""]);
  return [
    list(
      "Coordinators",
      coordinators.map((it) => [member(it), state(tone(it.state), it.state)]),
    ),
    list("Gateways", outlets),
  ];
}
