// One object: its player, its facts, a link to it, and where its blocks lie.

import { request } from "./api.js";
import { blocksSection } from "./blocks.js";
import { complain } from "./dialogs.js";
import { button, h, icon, name, update } from "./dom.js";
import { bytes, clock, date, rate, sentence } from "./format.js";
import { offerLinks } from "./links.js";
import { organiseButtons } from "./organise.js";
import { href, trail } from "./route.js";

/** @typedef {import("./api.js").Stored} Stored */
/** @typedef {{url: string, page: string}} Links */

const PLAYING_SECONDS = 12 * 3600;
const MAX_PICTURE_BYTES = 32 << 20;

/**
 * @param {string} bucket
 * @param {string} key
 * @param {AbortSignal} signal
 * @returns {import("./route.js").Page}
 */
export function titlePage(bucket, key, signal) {
  const cut = key.lastIndexOf("/") + 1;
  const [body, blocks] = [
    h("div", { class: "stack" }, h("p", { class: "note" }, "Loading…")),
    blocksSection(bucket, key, signal),
  ];
  const linksFor = (/** @type {number} */ seconds) => request("POST", "link", { bucket, key, seconds });

  /**
   * Follows the object to its new name, or goes to its folder if it was deleted. Back must not lead to the old name.
   * @param {import("./organise.js").Name | null} [moved]
   */
  function onChange(moved) {
    if (moved !== undefined) location.replace(href(moved ?? { bucket, prefix: key.slice(0, cut) }));
  }

  async function load() {
    /** @type {[Stored, Links]} */
    const [object, links] = await Promise.all([request("GET", "object", { bucket, key }), linksFor(PLAYING_SECONDS)]);
    if (signal.aborted) return;
    const offer = button("Copy a link", () => share(object, linksFor).catch(complain), { class: "primary" });
    const buttons = organiseButtons({ bucket, items: () => [{ key: object.key, isFolder: false }], onChange });
    const actions = h("div", { class: "organise" }, Object.values(buttons));
    const heading = h("h1", {}, name(key.slice(cut) || key));
    const about = h("section", { class: "card about" }, heading, facts(object), actions, offer);
    body.replaceChildren(
      h("div", { class: "title" }, stage(object, links, blocks.follow, signal), about),
      blocks.element,
    );
  }
  load().catch((error) => update(body, h("p", { class: "problem", role: "alert" }, sentence(error))));
  return {
    title: key,
    element: h("div", { class: "stack" }, trail(bucket, key.slice(0, cut)), body),
    show: blocks.show,
  };
}

/**
 * A title plays in its own page, which the gateway serves. Only `img` is given an object, and that runs no script.
 * @param {Stored} object
 * @param {Links} links
 * @param {(fraction: number) => void} onPosition
 * @param {AbortSignal} signal
 */
function stage(object, { url, page }, onPosition, signal) {
  const box = h("section", { class: "stage" });
  const apologise = (/** @type {string} */ text) =>
    box.replaceChildren(h("div", { class: "nothing" }, icon("file"), h("p", {}, text)));
  if (object.content_type.toLowerCase().startsWith("image/") && object.size <= MAX_PICTURE_BYTES) {
    box.append(h("img", { src: url, alt: "The picture", onerror: () => apologise("This picture cannot be shown.") }));
  } else if (isTitle(object)) {
    const frame = h("iframe", { src: page, title: "Player", allow: "autoplay; fullscreen" });
    /** @param {MessageEvent} event */
    const follow = ({ source, data }) => source === frame.contentWindow && onPosition(Number(data?.playedFraction));
    addEventListener("message", follow, { signal });
    box.append(frame);
  } else {
    apologise("The console shows only video, audio and pictures.");
  }
  return box;
}

/** @param {Stored} object */
const isTitle = (object) => /^(video|audio)\/|mpegurl/i.test(object.content_type);

/** @param {Stored} object */
function facts(object) {
  const { duration_ms, bits_per_second, peak_bits_per_second } = object;
  const rows = Object.entries({
    Size: bytes(object.size),
    Length: duration_ms && clock(duration_ms),
    "Mean rate": bits_per_second && rate(bits_per_second),
    "Peak rate": peak_bits_per_second && rate(peak_bits_per_second),
    Type: object.content_type,
    Layout: object.layout,
    Copies: object.layout.startsWith("parity") ? null : String(Number(object.copies.toFixed(2))),
    Access: object.is_public ? "public" : "private",
    Stored: date(object.modified_ms),
  });
  return h(
    "dl",
    {},
    rows.flatMap(([term, value]) => (value ? [h("div", {}, h("dt", {}, term), h("dd", {}, value))] : [])),
  );
}

/**
 * @param {Stored} object
 * @param {(seconds: number) => Promise<Links>} linksFor
 */
function share(object, linksFor) {
  const isPlaylist = /mpegurl/i.test(object.content_type) && object.key.includes("/");
  const reach = isPlaylist ? "everything in this playlist's folder" : "this object";
  return offerLinks(object.is_public ? null : reach, async (seconds) => {
    const { page, url } = await linksFor(seconds);
    return { ...(isTitle(object) && { "A page that plays it": page }), "The file": url };
  });
}
