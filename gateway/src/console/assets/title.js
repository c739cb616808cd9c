// One object: its player, its facts, a link to it, and where its blocks lie.

import { request } from "./api.js";
import { blocksSection } from "./blocks.js";
import { complain, copyable, dialog } from "./dialogs.js";
import { button, h, icon, name, update } from "./dom.js";
import { bytes, clock, date, rate, sentence } from "./format.js";
import { trail } from "./route.js";

/** @typedef {import("./api.js").Stored} Stored */

const HOUR = 3600;
const PLAYING_SECONDS = 12 * HOUR;
const LIFETIMES = Object.entries({ "1 hour": HOUR, "1 day": 24 * HOUR, "7 days": 168 * HOUR });
const MAX_PICTURE_BYTES = 32 << 20;
const UNPLAYABLE =
  "This cannot be played here. The browser may not know its format, the cluster may have no room for another " +
  "viewer, or the gateway may be out of reach. Its link may still work in another player.";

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
  const linkFor = async (/** @type {number} */ seconds) =>
    String((await request("POST", "link", { bucket, key, seconds })).url);

  async function load() {
    /** @type {[Stored, string]} */
    const [object, url] = await Promise.all([request("GET", "object", { bucket, key }), linkFor(PLAYING_SECONDS)]);
    if (signal.aborted) return;
    const share = button("Copy a link", () => offerLink(object, linkFor).catch(complain), { class: "primary" });
    const about = h("section", { class: "card about" }, h("h1", {}, name(key.slice(cut) || key)), facts(object), share);
    body.replaceChildren(
      h("div", { class: "title" }, stage(object, url, blocks.follow, signal), about),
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
 * Only players and `img` are given an object, and those run no script that it may hold.
 * @param {Stored} object
 * @param {string} url
 * @param {(fraction: number) => void} onPosition
 * @param {AbortSignal} signal
 */
function stage({ content_type, size }, url, onPosition, signal) {
  const [box, type] = [h("section", { class: "stage" }), content_type.toLowerCase()];
  const apologise = (/** @type {import("./dom.js").Child[]} */ ...content) =>
    box.replaceChildren(h("div", { class: "nothing" }, icon("file"), ...content));
  if (type.startsWith("image/") && size <= MAX_PICTURE_BYTES) {
    box.append(
      h("img", { src: url, alt: "The picture", onerror: () => apologise(h("p", {}, "This picture cannot be shown.")) }),
    );
  } else if (/^(video|audio)\/|mpegurl/.test(type)) {
    // The name keeps the viewer's lease across seeks, wherever the gateway is.
    const source = new URL(url);
    source.searchParams.set("viewer", `console-${crypto.getRandomValues(new Uint32Array(2)).join("-")}`);
    const player = h(type.startsWith("audio/") ? "audio" : "video", {
      src: source.href,
      controls: true,
      playsinline: true,
      preload: "metadata",
    });
    const retry = () => {
      box.replaceChildren(player);
      player.load();
    };
    player.ontimeupdate = () => onPosition(player.currentTime / player.duration);
    player.onerror = () => apologise(h("p", { role: "alert" }, UNPLAYABLE), button("Try again", retry));
    // A player that is merely taken off the page keeps its connection, and so its lease.
    signal.addEventListener("abort", () => {
      player.removeAttribute("src");
      player.load();
    });
    box.append(player);
  } else {
    apologise(h("p", {}, "The console shows only video, audio and pictures."));
  }
  return box;
}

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
    Copies: String(Number(object.copies.toFixed(2))),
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
 * @param {(seconds: number) => Promise<string>} linkFor
 */
async function offerLink({ is_public, content_type, key }, linkFor) {
  const holder = h("div", {}, copyable(await linkFor(HOUR)));
  if (is_public)
    return dialog("Copy a link", [h("p", {}, "This object is public, so its link does not expire."), holder]);
  const choice = h(
    "select",
    {},
    LIFETIMES.map(([label, value]) => h("option", { value }, label)),
  );
  choice.onchange = async () => {
    const seconds = choice.value;
    holder.replaceChildren();
    const link = await linkFor(Number(seconds)).then(copyable, sentence);
    if (seconds === choice.value) holder.replaceChildren(link);
  };
  const reach =
    /mpegurl/i.test(content_type) && key.includes("/") ? "everything in this playlist's folder" : "this object";
  dialog("Copy a link", [h("label", { class: "row" }, `Whoever has it can read ${reach} for`, choice), holder]);
}
