// The checkboxes of a folder's rows, and the bar of buttons that act on those that are ticked.

import { h, update } from "./dom.js";
import { number } from "./format.js";
import { organiseButtons } from "./organise.js";

/**
 * The checkbox of one row.
 * @param {import("./organise.js").Item} item
 * @param {string} label
 */
export const tickBox = ({ key, isFolder }, label) =>
  h("input", { type: "checkbox", value: key, "data-folder": isFolder, "aria-label": `Select ${label}` });

/**
 * @param {string} bucket
 * @param {HTMLElement} rows The table's body, whose checkboxes are the only record of what is selected.
 * @param {() => void} reload
 */
export function selectionIn(bucket, rows, reload) {
  const boxes = () => [...rows.querySelectorAll("input")];
  const items = () =>
    boxes()
      .filter((box) => box.checked)
      .map((box) => ({ key: box.value, isFolder: "folder" in box.dataset }));
  function onChange() {
    tickAll(false);
    reload();
  }
  const buttons = organiseButtons({ bucket, items, onChange });
  const tally = h("span", { role: "status" });
  const bar = h(
    "div",
    { class: "selection", role: "group", "aria-label": "Selected items" },
    tally,
    Object.values(buttons),
  );
  const allBox = h("input", { type: "checkbox", "aria-label": "Select all that are shown" });

  /** Brings the bar up to date with the rows. */
  function refresh() {
    const [count, total] = [items().length, boxes().length];
    [allBox.checked, allBox.indeterminate] = [count > 0 && count === total, count > 0 && count < total];
    update(tally, count > 0 ? `${number(count)} selected` : "Nothing is selected");
    for (const control of Object.values(buttons)) control.disabled = count === 0;
    buttons.rename.disabled = count !== 1;
  }
  /** @param {boolean} isTicked */
  function tickAll(isTicked) {
    for (const box of boxes()) box.checked = isTicked;
    refresh();
  }
  allBox.onchange = () => tickAll(allBox.checked);
  rows.addEventListener("change", refresh);
  refresh();
  return { bar, allBox, refresh };
}
