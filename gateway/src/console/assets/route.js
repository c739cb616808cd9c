// Which page of the console is open. That is kept in the URL's fragment, so that Back and bookmarks work.

import { h, name } from "./dom.js";

/**
 * @typedef {{bucket?: string, prefix?: string, words?: string, key?: string, trash?: string}} Place
 * @typedef {{title: string, element: HTMLElement, show?: (status: import("./api.js").Status) => void}} Page
 */

/** @param {Place} place */
export function href(place) {
  const query = String(new URLSearchParams(Object.entries(place).filter(([, value]) => value)));
  return query ? `#/library?${query}` : "#/library";
}

/** @returns {Place?} Null outside the library. */
export function currentPlace() {
  const [path, query] = location.hash.split("?");
  return path === "#/library" ? Object.fromEntries(new URLSearchParams(query)) : null;
}

/**
 * Links to the library, a bucket and each folder down to `prefix`.
 * @param {string} bucket
 * @param {string} prefix
 */
export function trail(bucket, prefix) {
  const parts = prefix.split("/").slice(0, -1);
  const folders = parts.map((part, index) =>
    h("a", { href: href({ bucket, prefix: `${parts.slice(0, index + 1).join("/")}/` }) }, name(part || "(no name)")),
  );
  const links = [h("a", { href: href({}) }, "Library"), h("a", { href: href({ bucket }) }, name(bucket)), ...folders];
  return h("nav", { class: "trail", "aria-label": "Folders" }, links);
}
