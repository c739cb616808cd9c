// Who watches what, who is holding a place, and who was refused.

import { change, request } from "./api.js";
import { dialog } from "./dialogs.js";
import { button, h, name, prose, state, update } from "./dom.js";
import { ABSENT, counted, date, rate, sentence, time } from "./format.js";
import { href } from "./route.js";

/** @typedef {import("./api.js").Viewing} Viewing */
/** @typedef {import("./api.js").Visit} Visit */

export const VIEWERS = "#/viewers";
/** The pause between two lists. Each takes up to a second more, since every gateway is asked. */
const POLL_MS = 1000;

/**
 * @param {AbortSignal} signal
 * @returns {import("./route.js").Page}
 */
export function viewersPage(signal) {
  const problem = h("p", { class: "problem", role: "alert" });
  const [watching, refused] = [0, 1].map(() => h("section", { class: "card panel viewers" }));
  update(watching, h("header", {}, h("h1", {}, "Viewers")), h("p", { class: "note" }, "Asking the gateways…"));
  refused.hidden = true;

  async function poll() {
    try {
      if (!document.hidden) show(await request("GET", "viewers", {}, { signal }));
      update(problem);
    } catch (error) {
      update(problem, prose(sentence(error)));
    }
    if (!signal.aborted) setTimeout(poll, POLL_MS);
  }

  /** @param {import("./api.js").Viewers} viewers */
  function show({ viewings, refusals, unlisted, orphaned, direct, silent_gateways }) {
    const notes = [
      viewings.length === 0 && "Nobody is watching through a gateway.",
      unlisted > 0 && `${counted(unlisted, "more viewing")} did not fit here; \`capstan viewers\` lists more.`,
      orphaned > 0 && `Held for the viewers of gateways that have gone: ${counted(orphaned, "place")}.`,
      direct > 0 && `Through the library or \`capstan play\`: ${counted(direct, "stream")}.`,
      ...silent_gateways.map((url) => `The gateway ${url} did not answer, so its viewers are missing.`),
    ];
    update(
      watching,
      h("header", {}, h("h1", {}, "Viewers")),
      viewings.length > 0 && table(["Since", "State", ""], viewings.map(viewingRow)),
      notes.map((note) => note && h("p", { class: "note" }, prose(note))),
    );
    refused.hidden = refusals.length === 0;
    const rows = refusals.map(({ visit, reason }) => h("tr", {}, visitCells(visit), h("td", {}, sentence(reason))));
    update(refused, h("header", {}, h("h2", {}, "Refused lately")), table(["When", "Why"], rows));
  }

  poll();
  return { title: "Viewers", element: h("div", { class: "stack" }, problem, watching, refused) };
}

/**
 * @param {string[]} lastHeadings
 * @param {HTMLElement[]} rows
 */
function table(lastHeadings, rows) {
  const heading = (/** @type {string} */ text) =>
    text ? h("th", { scope: "col" }, text) : h("th", { class: "narrow" }, h("span", { class: "unseen" }, "Actions"));
  const headings = ["Title", "Viewer", "Gateway", ...lastHeadings].map(heading);
  return h("table", {}, h("thead", {}, h("tr", {}, headings)), h("tbody", {}, rows));
}

/** @param {Visit} visit */
function visitCells({ bucket, key, address, user_agent, gateway, gateway_name, unix_ms }) {
  return [
    h("td", {}, h("a", { href: href({ bucket, key }) }, name(`${bucket}/${key}`))),
    h("td", {}, address, h("small", { title: user_agent }, name(user_agent || ABSENT))),
    h("td", {}, name(gateway_name || gateway), gateway_name && h("small", {}, name(gateway))),
    h("td", {}, date(unix_ms)),
  ];
}

/** @param {Viewing} viewing */
function viewingRow(viewing) {
  const { id, visit, bits_per_second, hold_ms } = viewing;
  const [tone, label, detail] = {
    watching: ["good", "Watching", rate(bits_per_second)],
    holding: ["", "Holding a place", `for ${time(hold_ms)} more`],
    waiting: ["warning", "First in line", "served as best effort"],
    copying: ["", "Copying", "best effort"],
  }[viewing.state];
  const end = button("End", () => askToEnd(id, visit), { "aria-label": `End the viewing of ${visit.address}` });
  return h("tr", { "data-key": id }, visitCells(visit), h("td", {}, state(tone, label), h("small", {}, detail)), h("td", {}, end));
}

/**
 * @param {string} id
 * @param {Visit} visit
 */
function askToEnd(id, { address, bucket, key }) {
  const warning = h("p", {}, name(`${bucket}/${key}`), ` stops playing at ${address}, and its room is freed.`);
  const advice = h("p", { class: "note" }, "The viewer can start again. To keep them out, revoke their link.");
  dialog("End this viewing?", [warning, advice], { label: "End it", run: () => change("end-viewing", { id }) });
}
