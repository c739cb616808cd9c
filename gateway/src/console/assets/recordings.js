// What is being recorded, and its gaps. The section is hidden while nothing is.

import { request } from "./api.js";
import { h, name, prose, state, update } from "./dom.js";
import { bytes, counted, date, number, rate, time } from "./format.js";
import { href } from "./route.js";

/**
 * @typedef {{bucket: string, key: string, bits_per_second: number, bytes: number, began_unix_ms: number,
 *   silent_ms: number?, gap_count: number, last_gap: {unix_ms: number, ms: number}?}} Recording
 */

const HEADINGS = ["Recording", "State", "Size", "Since", "Gaps"];

export function recordingsSection() {
  const element = h("section", { class: "card panel viewers recordings", hidden: true });
  let isAsking = false;

  async function refresh() {
    if (isAsking) return;
    isAsking = true;
    // The page already says so if the cluster is not answering.
    await request("GET", "recordings").then(show, () => {});
    isAsking = false;
  }

  /** @param {{recordings: Recording[], unlisted: number}} list */
  function show({ recordings, unlisted }) {
    element.hidden = recordings.length === 0;
    const headings = HEADINGS.map((text) => h("th", { scope: "col" }, text));
    const rest = `${counted(unlisted, "more recording")} did not fit here; \`capstan status\` lists all.`;
    update(
      element,
      h("header", {}, h("h2", {}, "Recordings")),
      h("table", {}, h("thead", {}, h("tr", {}, headings)), h("tbody", {}, recordings.map(row))),
      unlisted > 0 && h("p", { class: "note" }, prose(rest)),
    );
  }

  return { element, refresh };
}

/** @param {Recording} recording */
function row(recording) {
  const { bucket, key, silent_ms, gap_count, last_gap } = recording;
  const standing = silent_ms === null
    ? [state("good", "Growing"), h("small", {}, rate(recording.bits_per_second))]
    : [state("warning", "Silent"), h("small", {}, `for ${time(silent_ms)}`)];
  const lastGap = last_gap && h("small", {}, `the last of ${time(last_gap.ms)}, from ${date(last_gap.unix_ms)}`);
  return h(
    "tr",
    { "data-key": `${bucket}/${key}` },
    h("td", {}, h("a", { href: href({ bucket, key }) }, name(`${bucket}/${key}`))),
    h("td", {}, standing),
    h("td", {}, bytes(recording.bytes)),
    h("td", {}, date(recording.began_unix_ms)),
    h("td", {}, number(gap_count), lastGap),
  );
}
