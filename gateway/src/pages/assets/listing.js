// Reads a folder, and sorts it as people do: "Part 2" before "part 10".

import { h, icon, meter, name } from "../../console/assets/dom.js";
import { clock } from "../../console/assets/format.js";
import { call } from "./gateways.js";
import { progressOf } from "./memory.js";
import { nameOf, pathOf } from "./place.js";

/** @typedef {import("./place.js").Entry} Entry */
/** @typedef {{folders: string[], titles: Entry[], files: Entry[], next: string?}} Listing */

/** The catalogue's order is not people's, so all must be read before any can be shown. This bounds that. */
export const MAX_ENTRIES = 50_000;

const { compare } = new Intl.Collator(undefined, { numeric: true });

/**
 * Reads up to `MAX_ENTRIES` of a folder, after the key `after`. `next` says where to go on.
 * @param {string} folder
 * @returns {Promise<Listing>}
 */
export async function list(folder, after = "") {
  /** @type {[string[], Entry[]]} */
  const [folders, objects] = [[], []];
  /** @type {string?} */
  let next = after;
  while (next !== null && folders.length + objects.length < MAX_ENTRIES) {
    /** @type {{folders: string[], objects: Entry[], next: string?}} */
    const page = JSON.parse(await call(pathOf("/_page", folder, { do: "list", after: next })));
    folders.push(...page.folders);
    objects.push(...page.objects);
    next = page.next;
  }
  // The extension is compared last, so that "Film.mkv" comes before "Film 2.mkv".
  const stem = (/** @type {string} */ key) => key.slice(folder.length).replace(/\.[^.]*$|\/$/, "");
  const sorted = objects.map((entry) => ({ entry, stem: stem(entry.key) }));
  sorted.sort((a, b) => compare(a.stem, b.stem) || compare(a.entry.key, b.entry.key));
  const hasPlaylist = objects.some(({ kind }) => kind === "playlist");
  const isSegment = (/** @type {string} */ key) =>
    /\.m4s$/i.test(key) || (hasPlaylist && /(\.ts|init[^/]*\.mp4)$/i.test(key));
  const isTitle = (/** @type {Entry} */ { kind, key }) => kind !== "file" && !isSegment(key);
  const entries = sorted.map(({ entry }) => entry);
  return {
    folders: folders.sort((a, b) => compare(a.slice(0, -1), b.slice(0, -1))),
    titles: entries.filter(isTitle),
    files: entries.filter((entry) => !isTitle(entry)),
    next,
  };
}

/**
 * What a link to a title shows: its name, how much has been watched, and its length.
 * @param {Entry} title
 * @param {Parameters<typeof progressOf>[1]} progress
 */
export function titleLabel(title, progress) {
  const { share } = progressOf(title, progress);
  const watched = share === 1 ? "watched" : `${Math.round(100 * share)}% watched`;
  return [
    icon(title.kind === "audio" ? "audio" : "video"),
    h("span", { class: "name" }, name(nameOf(title.key))),
    share > 0 &&
    h("span", { class: "progress", title: watched }, meter(share), h("span", { class: "unseen" }, watched)),
    h("span", { class: "figure" }, title.duration_ms ? clock(title.duration_ms) : ""),
  ];
}
