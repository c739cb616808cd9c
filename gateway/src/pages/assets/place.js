// What the page is of, and the paths of everything that its link opens. A path follows a gateway's base URL.

import { byId, h, name } from "../../console/assets/dom.js";

/**
 * @typedef {{key: string, kind: "video" | "audio" | "playlist" | "file", size: number, duration_ms: number?}} Entry
 * @typedef {object} Facts
 * @property {string} root The gateway's base URL, relative to the page.
 * @property {string[]} gateways The base URLs of the gateways that the page may move to.
 * @property {string} bucket
 * @property {string} key The title's key, or the folder's prefix.
 * @property {string?} token The link's token.
 * @property {string?} top The folder that the link opens, if it opens one.
 * @property {Entry?} title
 */

/** @type {Facts} */
export const facts = JSON.parse(byId("facts").textContent ?? "");

/** The base URL of the gateway that served the page, and that of the page's own files. */
export const HOME = new URL(facts.root, location.href).href.replace(/\/$/, "");
export const ASSETS = new URL("../..", import.meta.url).href.slice(HOME.length);

/**
 * Escapes a key as the gateway does. Browsers tidy `.`, `..` and empty segments out of a path, so a key that has any
 * keeps none of its slashes.
 * @param {"" | "/_hls" | "/_page"} form
 * @param {string} key
 * @param {Record<string, string>} parameters
 * @param {string} ending What follows the key.
 */
export function pathOf(form, key, parameters = {}, ending = "") {
  const isDots = (/** @type {string} */ segment) => segment === "." || segment === "..";
  const segments = key.split("/");
  const isTidy = segments.every((segment, index) => !isDots(segment) && (segment || index === segments.length - 1));
  const rest = isDots(key) ? ending.slice(1) : segments.map(encodeURIComponent).join(isTidy ? "/" : "%2F") + ending;
  const query = String(new URLSearchParams(isDots(key) ? { ...parameters, key } : parameters));
  const link = facts.token ? `/_link/${facts.token}` : "";
  return `${form}${link}/${facts.bucket}/${rest}${query && "?"}${query}`;
}

/** @param {string} key */
export const downloadPath = (key) => pathOf("/_page", key, { class: "bulk" });

/** @param {string} key An object's key, or a folder's prefix. */
export const folderOf = (key) => key.slice(0, key.slice(0, -1).lastIndexOf("/") + 1);

/** @param {string} key */
export const nameOf = (key) => (key ? key.slice(folderOf(key).length).replace(/(.)\/$/, "$1") : facts.bucket);

/**
 * The bar above a page, with links to `folder` and to those above it that the page's link opens.
 * @param {string} base
 * @param {string?} folder
 */
export function banner(base, folder) {
  const links = [];
  for (let it = folder; it !== null && facts.top !== null; it = it === facts.top ? null : folderOf(it)) {
    links.unshift(h("li", {}, h("a", { href: base + pathOf("/_page", it) }, name(nameOf(it)))));
  }
  return h(
    "header",
    { class: "banner" },
    h("img", { src: `${HOME}${ASSETS}console/assets/icon.svg`, alt: "", width: 24, height: 24 }),
    links.length > 0 ? h("nav", { "aria-label": "Folders" }, h("ol", {}, links)) : h("span", {}, "Capstan"),
  );
}
