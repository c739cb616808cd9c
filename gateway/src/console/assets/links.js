// The dialog that offers links to an object or a folder.

import { copyable, dialog } from "./dialogs.js";
import { h } from "./dom.js";
import { sentence } from "./format.js";

const HOUR = 3600;
const LIFETIMES = Object.entries({ "1 hour": HOUR, "1 day": 24 * HOUR, "7 days": 168 * HOUR });

/**
 * @param {string?} reach What the links open, or null if that is public and they do not expire.
 * @param {(seconds: number) => Promise<Record<string, string>>} linksFor Makes the links, each under its label.
 */
export async function offerLinks(reach, linksFor) {
  const describe = async (/** @type {number} */ seconds) =>
    Object.entries(await linksFor(seconds)).map(([label, link]) =>
      h("div", { role: "group", "aria-label": label }, h("p", { class: "note" }, label), copyable(link)),
    );
  const holder = h("div", { class: "stack" }, await describe(HOUR));
  if (!reach) return dialog("Copy a link", [h("p", {}, "This object is public, so its link does not expire."), holder]);
  const choice = h(
    "select",
    {},
    LIFETIMES.map(([label, value]) => h("option", { value }, label)),
  );
  choice.onchange = async () => {
    const seconds = choice.value;
    holder.replaceChildren();
    const links = await describe(Number(seconds)).catch((error) => [sentence(error)]);
    if (seconds === choice.value) holder.replaceChildren(...links);
  };
  dialog("Copy a link", [h("label", { class: "row" }, `Whoever has it can read ${reach} for`, choice), holder]);
}
