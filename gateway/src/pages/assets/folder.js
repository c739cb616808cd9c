// The page that lists a folder: its folders, its titles with their lengths, and then its other files.

import { button, h, icon, name, update } from "../../console/assets/dom.js";
import { bytes, clock, counted, number, sentence } from "../../console/assets/format.js";
import { gateway } from "./gateways.js";
import { list, MAX_ENTRIES, titleLabel } from "./listing.js";
import { allProgress, progressOf } from "./memory.js";
import { banner, downloadPath, facts, folderOf, HOME, nameOf, pathOf } from "./place.js";

/** @typedef {import("./listing.js").Listing} Listing */

const PAGE_ROWS = 100;

/** @param {string} text */
const searchable = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();

/** @param {string} folder */
export async function showFolder(folder) {
  const summary = h("p", { class: "note", role: "status" }, "Loading…");
  const [tools, body] = [h("div", { class: "tools" }), h("div")];
  const heading = h("div", { class: "heading" }, h("h1", {}, name(nameOf(folder))), summary);
  document.body.append(
    banner(HOME, folder === facts.top ? null : folderOf(folder)),
    h("main", { class: "folder" }, h("div", { class: "about" }, heading, tools), body),
  );
  try {
    const listing = await list(folder, new URLSearchParams(location.search).get("after") ?? "");
    update(summary, summarise(listing));
    browse(folder, listing, tools, body);
  } catch (error) {
    update(summary, sentence(error));
    tools.append(button("Try again", () => location.reload()));
  }
}

/** @param {Listing} listing */
function summarise({ folders, titles, files }) {
  const total = titles.reduce((sum, title) => sum + (title.duration_ms ?? 0), 0);
  const parts = [
    folders.length && counted(folders.length, "folder"),
    titles.length && counted(titles.length, "title") + (total ? `, ${clock(total)} in all` : ""),
    files.length && counted(files.length, "other file"),
  ];
  return parts.filter(Boolean).join(" · ") || "This folder is empty.";
}

/**
 * @param {string} folder
 * @param {Listing} listing
 * @param {HTMLElement} tools
 * @param {HTMLElement} body
 */
function browse(folder, { folders, titles, files, next }, tools, body) {
  const progress = allProgress();
  const pageOf = (/** @type {string} */ key) => gateway() + pathOf("/_page", key);
  const label = (/** @type {string} */ key) => h("span", { class: "name" }, name(nameOf(key)));
  const rows = [
    ...folders.map((key) => ({ key, draw: () => h("a", { href: pageOf(key) }, icon("folder"), label(key)) })),
    ...titles.map((it) => ({ key: it.key, draw: () => h("a", { href: pageOf(it.key) }, titleLabel(it, progress)) })),
    ...files.map(({ key, size }) => {
      const content = () => [icon("download"), label(key), h("span", { class: "figure" }, bytes(size))];
      return { key, draw: () => h("a", { class: "other", href: gateway() + downloadPath(key) }, content()) };
    }),
  ].map((row) => ({ ...row, text: searchable(nameOf(row.key)) }));

  // The browser's history keeps the search and the page, for a viewer who comes back from a title.
  const view = { words: "", page: 0, ...history.state };
  const search = h("input", { type: "search", value: view.words, placeholder: "Find", "aria-label": "Find by name" });
  const [entries, position] = [h("ul", { class: "entries" }), h("span", { class: "note", role: "status" })];
  const [back, forward] = [button("Previous", () => turn(-1)), button("Next", () => turn(1))];

  function draw() {
    const words = searchable(view.words).split(/\s+/);
    const found = rows.filter(({ text }) => words.every((word) => text.includes(word)));
    const pages = Math.max(1, Math.ceil(found.length / PAGE_ROWS));
    view.page = Math.min(view.page, pages - 1);
    const shown = found.slice(view.page * PAGE_ROWS, (view.page + 1) * PAGE_ROWS);
    entries.replaceChildren(...shown.map((row) => h("li", {}, row.draw())));
    const count = view.words ? `${number(found.length)} found` : "";
    update(position, [count, pages > 1 && `Page ${view.page + 1} of ${pages}`].filter(Boolean).join(" · "));
    [back.hidden, forward.hidden] = [pages === 1, pages === 1];
    [back.disabled, forward.disabled] = [view.page === 0, view.page === pages - 1];
    history.replaceState(view, "");
  }

  /** @param {number} step */
  function turn(step) {
    view.page += step;
    draw();
    entries.querySelector("a")?.focus();
  }

  search.oninput = () => {
    [view.words, view.page] = [search.value, 0];
    draw();
  };
  const shares = titles.map((title) => progressOf(title, progress).share);
  const first = Math.max(0, shares.findIndex((share) => share < 1));
  if (rows.length > 1) tools.append(search);
  if (titles.length > 0) {
    const text = first > 0 || (shares[0] > 0 && shares[0] < 1) ? "Continue" : "Play all";
    tools.append(h("a", { class: "button primary", href: pageOf(titles[first].key) }, icon("play"), text));
  }
  body.append(entries, h("nav", { class: "pager", "aria-label": "Pages" }, back, position, forward));
  if (next) {
    const more = h("a", { href: gateway() + pathOf("/_page", folder, { after: next }) }, "Show the next ones");
    body.append(h("p", { class: "note" }, `This folder is shown ${number(MAX_ENTRIES)} entries at a time. `, more));
  }
  draw();
}
