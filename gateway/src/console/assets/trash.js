// A bucket's trash: what was deleted or overwritten in a folder, and how long the bucket keeps it.

import { request } from "./api.js";
import { complain, dialog, toast } from "./dialogs.js";
import { button, h, name, update } from "./dom.js";
import { bytes, counted, date, sentence, time } from "./format.js";
import { trail } from "./route.js";

/**
 * @typedef {{key: string, version: string, size: number, since_ms: number, is_replaced: boolean}} OldVersion
 * @typedef {{after: string, version: string}} Cursor
 */

const DAY_SECONDS = 24 * 3600;
const SETTINGS = ["off", ...[1, 7, 30, 90].map((days) => String(days * DAY_SECONDS)), "forever"];

/** @param {string} setting */
function describe(setting) {
  if (setting === "off") return "Not at all";
  if (setting === "forever") return "Until the trash is emptied";
  const days = Number(setting) / DAY_SECONDS;
  return `For ${Number.isInteger(days) ? counted(days, "day") : time(1000 * Number(setting))}`;
}

/**
 * @param {string} bucket
 * @param {string} prefix
 * @param {AbortSignal} signal
 * @returns {import("./route.js").Page}
 */
export function trashPage(bucket, prefix, signal) {
  const [rows, tally] = [h("tbody"), h("span", { role: "status" }, "Loading…")];
  /** @type {Cursor?} */
  let next = null;
  let [setting, loads] = ["off", 0];
  const more = button("Show more", () => load(next), { class: "small", hidden: true });
  const where = prefix ? "folder" : "bucket";

  /** @param {Cursor?} from */
  async function load(from = null) {
    const turn = ++loads;
    try {
      /** @type {{setting: string, versions: OldVersion[], next: Cursor?}} */
      const page = await request("GET", "trash", { bucket, prefix, ...from }, { signal });
      if (turn !== loads) return;
      ({ setting, next } = page);
      if (from) rows.append(...page.versions.map(row));
      else update(rows, page.versions.map(row));
      const shown = rows.children.length;
      const count = shown > 0 || next ? `${next ? "The first " : ""}${counted(shown, "old version")}` : "Nothing is here";
      const kept = setting === "off" ? "not kept" : `kept ${describe(setting).toLowerCase()}`;
      update(tally, `${count}. What is deleted or overwritten is ${kept}.`);
      more.hidden = !next;
      restoreAll.hidden = empty.hidden = shown === 0 && !next;
    } catch (error) {
      if (turn === loads) update(tally, sentence(error));
    }
  }

  /** @param {OldVersion} old */
  function row({ key, version, size, since_ms, is_replaced }) {
    async function run() {
      await request("POST", "undelete", { bucket, key, version, replace: is_replaced }, { isLong: true }).finally(load);
      toast("Restored 1 object.");
    }
    const warning = h("p", {}, "The object that is now called ", name(key), " goes to the trash in its place.");
    const restore = () =>
      is_replaced ? dialog("Restore this version", [warning], { label: "Restore", run }) : run().catch(complain);
    const label = key.slice(prefix.length) || key;
    return h(
      "tr",
      { "data-key": `${version}\n${key}` },
      h("th", { scope: "row" }, name(label)),
      h("td", {}, `${is_replaced ? "Overwritten" : "Deleted"} ${date(since_ms)}`),
      h("td", {}, bytes(size)),
      h("td", {}, button("Restore", restore, { class: "small", "aria-label": `Restore ${label}` })),
    );
  }

  function askForSetting() {
    const option = (/** @type {string} */ value) => h("option", { value, selected: value === setting }, describe(value));
    const choice = h("select", {}, [...new Set([...SETTINGS, setting])].map(option));
    const content = [
      h("label", {}, "Keep what is deleted or overwritten in this bucket", choice),
      h("p", { class: "note" }, "A shorter time also removes, for good, what has been in the trash for longer."),
    ];
    const run = () => request("POST", "trash", { bucket, setting: choice.value }).then(() => load());
    dialog("Trash settings", content, { label: "Save", run });
  }

  /**
   * @param {string} call
   * @param {AbortSignal} closed
   */
  const onAll = (call, closed) =>
    request("POST", call, { bucket, prefix }, { signal: closed, isLong: true }).finally(load);
  const restoreAll = button("Restore all", () => {
    const content = h("p", {}, `Every deleted object in this ${where} comes back. Overwritten ones stay as they are.`);
    const run = async (/** @type {AbortSignal} */ closed) =>
      toast(`Restored ${counted((await onAll("undelete-all", closed)).count, "object")}.`);
    dialog("Restore all", [content], { label: "Restore", run });
  });
  const empty = button("Empty", () => {
    const content = h("p", {}, `Every old version in this ${where} is removed. This cannot be undone.`);
    async function run(/** @type {AbortSignal} */ closed) {
      const { count, locked } = await onAll("empty-trash", closed);
      toast(`Removed ${counted(count, "old version")}${locked > 0 ? `, and kept ${locked} locked` : ""}.`);
    }
    dialog("Empty the trash", [content], { label: "Empty", run, isDangerous: true });
  });
  restoreAll.hidden = empty.hidden = true;

  const path = trail(bucket, prefix);
  path.append(h("a", { href: location.hash }, "Trash"));
  const headings = ["Name", "When", "Size", "Action"].map((title) => h("th", { scope: "col" }, title));
  const element = h(
    "section",
    { class: "card panel" },
    h("header", {}, path, button("Settings", askForSetting), empty, restoreAll),
    h("table", { class: "trash" }, h("thead", {}, h("tr", {}, headings)), rows),
    h("footer", {}, tally, more),
  );
  load();
  return { title: `Trash of ${bucket}/${prefix}`, element };
}
