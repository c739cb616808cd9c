// Dialogs that ask a question, notices, and text with a button that copies it.

import { button, byId, h, prose, update } from "./dom.js";
import { sentence } from "./format.js";

const TOAST_MS = 6000;
let toastTimer = 0;

/** @param {string} text */
export function toast(text) {
  update(byId("toast"), prose(text));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => update(byId("toast")), TOAST_MS);
}

/** @param {unknown} error */
export const complain = (error) => toast(sentence(error));

/**
 * Opens a modal dialog. With an `action` it asks first, and stays open to say why if that fails.
 * @param {string} title
 * @param {import("./dom.js").Child[]} content
 * @param {{label: string, run: (closed: AbortSignal) => Promise<unknown>, isDangerous?: boolean}} [action]
 */
export function dialog(title, content, action) {
  const problem = h("p", { class: "problem", role: "alert" });
  const closing = new AbortController();
  let isBusy = false;
  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    update(problem);
    try {
      await action?.run(closing.signal);
      box.close();
    } catch (error) {
      update(problem, prose(sentence(error)));
    }
    isBusy = false;
  }
  const buttons = h(
    "div",
    { class: "actions" },
    button(action ? "Cancel" : "Close", () => box.close()),
    action && h("button", { class: action.isDangerous ? "primary danger" : "primary" }, action.label),
  );
  const form = h("form", { onsubmit }, h("h2", {}, title), ...content, problem, buttons);
  function onclose() {
    closing.abort();
    box.remove();
  }
  /** @type {HTMLDialogElement} */
  const box = h("dialog", { "aria-label": title, onclose }, form);
  document.body.append(box);
  box.showModal();
}

/**
 * Text with a button that copies it.
 * @param {string} text
 */
export function copyable(text) {
  const code = h("code", {}, text);
  const control = button("Copy", async () => {
    getSelection()?.selectAllChildren(code);
    // Over plain HTTP there is no clipboard interface, except on loopback.
    const isCopied = await navigator.clipboard?.writeText(text).then(
      () => true,
      () => false,
    );
    control.textContent = isCopied || document.execCommand("copy") ? "Copied" : "Selected";
  });
  return h("div", { class: "copyable" }, code, control);
}
