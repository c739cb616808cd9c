// The table of nodes and disks, and what can be done to them.

import { change } from "./api.js";
import { complain, copyable, dialog } from "./dialogs.js";
import { button, h, member, meter, name, prose, state, update } from "./dom.js";
import { ABSENT, bytes, counted, number, percent, time } from "./format.js";

/**
 * @typedef {import("./api.js").Cluster} Cluster
 * @typedef {import("./api.js").Disk} Disk
 * @typedef {import("./api.js").StorageNode} StorageNode
 */

export const SLACK_HINT = "The least time to spare with which a stream's read was served in the last few seconds";
const COLUMNS = [
  ["Disk", ""],
  ["State", ""],
  ["Fill", "Space in use"],
  ["Reserved", "The share of its time that viewers hold"],
  ["Queue", "Reads that wait"],
  ["Slack", SLACK_HINT],
  ["Late", "Streams' reads served late since the node started"],
];
const PAGE_DISKS = 48;
const ORDER = new Intl.Collator("en", { numeric: true });

export function nodesSection() {
  /** @type {Cluster} */
  let cluster;
  let page = 0;
  const turnTo = (/** @type {number} */ wanted) => {
    page = wanted;
    draw();
  };
  const label = "Find a node or disk";
  const filter = h("input", { type: "search", placeholder: label, "aria-label": label, oninput: () => turnTo(0) });
  const [count, table, footer] = [h("span", { class: "note" }), h("table", { class: "disks" }), h("footer")];
  const header = h(
    "header",
    {},
    h("h2", {}, "Nodes"),
    count,
    filter,
    button("Add a node", () => explainGrowth(cluster)),
  );

  function draw() {
    const disks = cluster.nodes.flatMap((node) => node.disks);
    update(count, `${counted(cluster.nodes.length, "node")}, ${counted(disks.length, "disk")}`);
    const rows = matching(cluster.nodes, filter.value.trim().toLowerCase());
    const pages = Math.ceil(rows.length / PAGE_DISKS);
    page = Math.max(0, Math.min(page, pages - 1));
    const shown = rows.slice(page * PAGE_DISKS, (page + 1) * PAGE_DISKS);
    const headings = COLUMNS.map(([text, title]) => h("th", { scope: "col", title: title || null }, text));
    const groups = [...new Set(shown.map(({ node }) => node))].map((node) =>
      h(
        "tbody",
        { "data-key": node.id },
        nodeRow(node),
        shown.map((row) => row.node === node && row.disk && diskRow(node, row.disk)),
      ),
    );
    table.hidden = rows.length === 0;
    update(table, h("thead", {}, h("tr", {}, headings, h("td"))), groups);
    footer.hidden = pages === 1;
    if (pages === 0)
      return update(footer, disks.length > 0 ? "Nothing matches." : "Add a node to store and play films.");
    update(
      footer,
      h("span", {}, `Page ${page + 1} of ${pages}, those in trouble first`),
      button("Previous", () => turnTo(page - 1), { class: "small", "aria-disabled": String(page === 0) }),
      button("Next", () => turnTo(page + 1), { class: "small", "aria-disabled": String(page === pages - 1) }),
    );
  }

  return {
    element: h("section", { class: "card panel" }, header, table, footer),
    /** @param {Cluster} latest */
    show(latest) {
      cluster = latest;
      draw();
    },
  };
}

/**
 * @param {StorageNode[]} nodes
 * @param {string} text
 */
function matching(nodes, text) {
  const isWell = (/** @type {StorageNode} */ node) =>
    Number(node.is_up && node.disks.every((disk) => disk.state === "up"));
  const sorted = [...nodes].sort((a, b) => isWell(a) - isWell(b) || ORDER.compare(a.label, b.label));
  const rows = sorted.flatMap((node) => (node.disks.length > 0 ? node.disks : [null]).map((disk) => ({ node, disk })));
  return rows.filter(({ node, disk }) =>
    [node.name, node.address, node.domain, disk && `disk ${disk.id} ${disk.path} ${disk.state} ${disk.role}`]
      .join(" ")
      .toLowerCase()
      .includes(text),
  );
}

/** @param {StorageNode} node */
function nodeRow(node) {
  const heading = h(
    "th",
    { scope: "rowgroup" },
    member(node),
    node.domain && h("span", { class: "tag" }, node.domain),
  );
  const standing = node.is_up ? state("good", "up") : state("critical", "down");
  return h("tr", { class: "node" }, heading, h("td", { colspan: COLUMNS.length }, standing));
}

/**
 * @param {StorageNode} node
 * @param {Disk} disk
 */
function diskRow(node, disk) {
  const { id, queued_reads, slack_ms, missed_deadlines } = disk;
  const fill = disk.used_bytes / (disk.capacity_bytes || 1);
  /** @type {(label: string, tone: string, ...content: import("./dom.js").Child[]) => HTMLElement} */
  const cell = (label, tone, ...content) => h("td", { "data-label": label, class: tone }, ...content);
  /** @type {(fraction: number, text: string) => HTMLElement} */
  const gauge = (fraction, text) =>
    h("div", { class: "gauge" }, meter(fraction, fraction >= 0.9 ? "warning" : ""), text);
  const path = h("span", { class: "path", title: disk.path }, name(disk.path));
  return h(
    "tr",
    { class: "disk", "data-key": id },
    h("th", { scope: "row" }, h("div", {}, h("span", {}, `Disk ${id}`), path)),
    h("td", { title: disk.trouble || null }, diskState(disk)),
    cell("Fill", "", gauge(fill, `${bytes(disk.used_bytes)} of ${bytes(disk.capacity_bytes)}`)),
    cell("Reserved", "", gauge(disk.reserved, percent(disk.reserved))),
    cell("Queue", "", queued_reads === null ? ABSENT : number(queued_reads)),
    cell("Slack", (slack_ms ?? 0) < 0 ? "alarming" : "", slack_ms === null ? ABSENT : time(slack_ms)),
    cell("Late", missed_deadlines > 0 ? "alarming" : "", number(missed_deadlines)),
    h("td", {}, drainButton(node, disk)),
  );
}

/** @param {Disk} disk */
function diskState({ state: word, role }) {
  if (word === "up")
    return role === "active" ? state("good", word) : state("busy", role === "drained" ? "safe to unplug" : role);
  return state(word === "slow" ? "warning" : "critical", role === "active" ? word : `${word}, ${role}`);
}

/**
 * @param {StorageNode} node
 * @param {Disk} disk
 */
function drainButton(node, { id, role, path, mapped_bytes }) {
  const label = { active: "Drain", draining: "Cancel drain", drained: "Put back" }[role];
  const attributes = { class: "small quiet", "aria-label": `${label}: disk ${id}` };
  if (role !== "active")
    return button(label, () => change("drain", { disk: id, cancel: true }).catch(complain), attributes);
  const ask = () => {
    const effect = h(
      "p",
      {},
      `The ${bytes(mapped_bytes)} in `,
      name(path),
      " on ",
      name(node.label),
      " will move to other disks.",
    );
    const after =
      "Viewers play on, and you can cancel at any time. " +
      `Once it is safe to unplug, \`capstan disk remove ${id}\` forgets it.`;
    dialog(`Drain disk ${id}?`, [effect, h("p", {}, prose(after))], {
      label: "Drain",
      run: () => change("drain", { disk: id }),
    });
  };
  return button(label, ask, attributes);
}

/** @param {Cluster} cluster */
function explainGrowth({ coordinators }) {
  const isLocal = coordinators.every(({ address }) => /^(127\.|localhost:|\[::1\])/.test(address));
  const [first, second, command] = isLocal
    ? [
        "Find `cluster.toml` in the folder of `capstan dev` or of a coordinator. " +
          "This cluster is on loopback, so only a node on the same machine can join.",
        "Start the node, with a `--disk` for each of its disks.",
        "capstan node --cluster cluster.toml --dir node-new \\\n    --listen 127.0.0.1:0 --disk disk-new:10GB",
      ]
    : [
        "Run `capstan invite` on a machine that has a coordinator. " +
          "Whoever has the invitation can join for an hour, so keep it private.",
        "On the new machine, give the invitation to `capstan up`, with a `--disk` for each of its disks.",
        "CAPSTAN_JOIN=capstan1-... capstan up --disk /mnt/a/capstan",
      ];
  const steps = [
    h("li", {}, prose(first)),
    h("li", {}, prose(second), copyable(command)),
    h(
      "li",
      {},
      "It appears here within seconds. Its share of the blocks then moves to it, in the time that viewers leave.",
    ),
  ];
  dialog("Add a node", [h("ol", {}, steps)]);
}
