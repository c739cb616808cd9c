// The buttons and dialogs that rename, move, copy and delete objects and folders.

import { request } from "./api.js";
import { complain, dialog, toast } from "./dialogs.js";
import { button, h, name, update } from "./dom.js";
import { counted } from "./format.js";

/**
 * An object's key may end with a slash too, so the key alone does not say which of the two an item is.
 * @typedef {{key: string, isFolder: boolean}} Item
 * @typedef {{bucket: string, key: string}} Name
 * @typedef {{signal: AbortSignal, count: (objects: number) => void}} Progress
 */
/**
 * What the buttons act on. `onChange` is called when anything may have changed, even if some of the work failed. Once
 * all has been done it is given where the last item was renamed or moved to, or null after a delete.
 * @typedef {{bucket: string, items: () => Item[], onChange: (moved?: Name | null) => void}} Subject
 */

const MAX_NAMES_SHOWN = 5;
const COPIES_AT_ONCE = 4;
const CONFLICT = 409;

/** @param {Subject} subject */
export function organiseButtons(subject) {
  return {
    rename: button("Rename", () => askForName(subject)),
    move: button("Move", () => askForPlace(subject, "Move").catch(complain)),
    copy: button("Copy", () => askForPlace(subject, "Copy").catch(complain)),
    remove: button("Delete", () => askToDelete(subject).catch(complain)),
  };
}

/**
 * Splits a key into the folder that it lies in, and its own name with any final slash.
 * @param {string} key
 */
function split(key) {
  const cut = key.slice(0, -1).lastIndexOf("/") + 1;
  return [key.slice(0, cut), key.slice(cut)];
}

/**
 * Reads a typed path as a folder's name, which is empty or ends with a slash.
 * @param {string} typed
 */
function folderName(typed) {
  const parts = typed.trim().split("/").filter(Boolean);
  if (parts.some((part) => part === "." || part === "..")) throw new Error("a name cannot be . or ..");
  return parts.map((part) => `${part}/`).join("");
}

/** @param {Item[]} items */
function listOf(items) {
  const further = items.length - MAX_NAMES_SHOWN;
  const shown = items.slice(0, MAX_NAMES_SHOWN).map((item) => h("li", {}, name(item.key)));
  return h("ul", { class: "names" }, shown, further > 0 && h("li", {}, `and ${counted(further, "other")}`));
}

/**
 * Opens a dialog that does `work` to each item in turn, and shows progress. Closing it stops the work, and submitting
 * it again after a failure goes on with the items that are left.
 * @param {Subject} subject
 * @param {{label: string, done: string, content: import("./dom.js").Child[], isDangerous?: boolean}} text
 * @param {(item: Item, progress: Progress) => Promise<Name | null | undefined>} work
 */
function askThenDo({ items, onChange }, { label, done, content, isDangerous }, work) {
  const [left, status] = [items(), h("p", { class: "note", role: "status" })];
  let objects = 0;
  /** @param {number} more */
  function count(more) {
    objects += more;
    update(status, `${done} ${counted(objects, "object")} so far…`);
  }
  /** @param {AbortSignal} signal */
  async function run(signal) {
    let moved;
    update(status, "Working…");
    try {
      for (; left.length > 0; left.shift()) moved = await work(left[0], { signal, count });
      toast(`${done} ${counted(objects, "object")}.`);
    } finally {
      update(status, objects > 0 && `${done} ${counted(objects, "object")} so far.`);
      onChange(left.length === 0 ? moved : undefined);
    }
  }
  const what = left.length > 1 ? counted(left.length, "item") : left[0].isFolder ? "this folder" : "this object";
  dialog(`${label} ${what}`, [listOf(left), ...content, status], { label, run, isDangerous });
}

/**
 * @param {string} bucket
 * @param {Item} item
 * @param {Name} to
 * @param {boolean} replace
 * @param {Progress} progress
 */
async function rename(bucket, { key, isFolder }, to, replace, { signal, count }) {
  if (bucket === to.bucket && key === to.key) return to;
  const names = { bucket, key, new_bucket: to.bucket, new_key: to.key, replace };
  const answer = await request("POST", isFolder ? "rename-folder" : "rename", names, { signal, isLong: isFolder });
  count(answer.count ?? 1);
  return to;
}

/** @param {Subject} subject */
function askForName(subject) {
  const { bucket, items } = subject;
  const [folder, old] = split(items()[0].key);
  const field = h("input", { required: true, value: old.replace(/\/$/, ""), spellcheck: "false" });
  askThenDo(
    subject,
    { label: "Rename", done: "Renamed", content: [h("label", {}, "New name", field)] },
    (item, progress) => {
      const typed = folderName(field.value);
      if (!typed) throw new Error("the name is empty");
      const key = folder + (old.endsWith("/") ? typed : typed.slice(0, -1));
      return rename(bucket, item, { bucket, key }, false, progress);
    },
  );
  // As in a file manager, typing replaces the name and keeps its extension.
  const dot = old.endsWith("/") ? -1 : old.lastIndexOf(".");
  field.setSelectionRange(0, dot > 0 ? dot : field.value.length);
}

/**
 * @param {Subject} subject
 * @param {"Move" | "Copy"} label
 */
async function askForPlace(subject, label) {
  const { bucket, items } = subject;
  /** @type {{name: string, is_public: boolean}[]} */
  const buckets = await request("GET", "buckets");
  const option = (/** @type {typeof buckets[0]} */ { name: value, is_public }) =>
    h("option", { value, selected: value === bucket }, is_public ? `${value} (public)` : value);
  const choice = h("select", {}, buckets.map(option));
  const [here] = split(items()[0].key);
  const folder = h("input", { value: here, placeholder: "The top of the bucket", spellcheck: "false" });
  const replace = h("input", { type: "checkbox" });
  const content = [
    h("label", {}, "To the bucket", choice),
    h("label", {}, "Into the folder, which need not exist", folder),
    h("label", { class: "row" }, replace, "Replace objects that have the same name"),
  ];
  askThenDo(subject, { label, done: label === "Move" ? "Moved" : "Copied", content }, (item, progress) => {
    // A folder that was not typed is taken letter for letter, however odd its name.
    const to = {
      bucket: choice.value,
      key: (folder.value === here ? here : folderName(folder.value)) + split(item.key)[1],
    };
    return (label === "Move" ? rename : copy)(bucket, item, to, replace.checked, progress);
  });
  folder.focus();
  folder.select();
}

/**
 * Copies an object, or all that is in a folder. A folder's objects whose new names are taken are left out unless they
 * are to be replaced, so a copy that was stopped can be continued.
 * @param {string} bucket
 * @param {Item} item
 * @param {Name} to
 * @param {boolean} replace
 * @param {Progress} progress
 */
async function copy(bucket, item, to, replace, { signal, count }) {
  if (bucket === to.bucket && (item.isFolder ? to.key.startsWith(item.key) : to.key === item.key)) {
    throw new Error("nothing can be copied onto or into itself; choose another folder");
  }
  /** @param {string} key */
  async function copyObject(key) {
    const names = { bucket, key, new_bucket: to.bucket, new_key: to.key + key.slice(item.key.length), replace };
    await request("POST", "copy", names, { signal, isLong: true });
    count(1);
  }
  if (!item.isFolder) return copyObject(item.key).then(() => undefined);
  if (bucket === to.bucket && item.key.startsWith(to.key)) {
    throw new Error("a folder cannot be copied onto one that it lies in; choose another folder");
  }

  let [after, taken] = ["", 0];
  do {
    /** @type {import("./api.js").Listing} */
    const page = await request("GET", "search", { bucket, prefix: item.key, after }, { signal });
    const keys = page.objects.map((object) => object.key);
    const copyInTurn = async () => {
      for (let key; (key = keys.shift());) {
        await copyObject(key).catch((error) => {
          if (error.cause === CONFLICT) return void taken++;
          keys.length = 0;
          throw error;
        });
      }
    };
    await Promise.all(Array.from({ length: COPIES_AT_ONCE }, copyInTurn));
    after = page.next ?? "";
  } while (after);
  if (taken > 0) throw new Error(`left out ${counted(taken, "object")}, since the new names are taken`);
}

/** @param {Subject} subject */
async function askToDelete(subject) {
  const { bucket, items } = subject;
  const folders = items().some((item) => item.isFolder) ? "Everything in a folder is deleted with it. " : "";
  /** @type {{name: string, has_trash: boolean}[]} */
  const buckets = await request("GET", "buckets");
  const hasTrash = buckets.some((it) => it.name === bucket && it.has_trash);
  const content = [h("p", {}, folders, hasTrash ? "You can restore it from the trash." : "This cannot be undone.")];
  askThenDo(
    subject,
    { label: "Delete", done: "Deleted", content, isDangerous: true },
    async (item, { signal, count }) => {
      const [call, argument] = item.isFolder ? ["folder", "prefix"] : ["object", "key"];
      for (let hasMore = true; hasMore;) {
        const answer = await request("DELETE", call, { bucket, [argument]: item.key }, { signal });
        count(answer.count ?? 1);
        hasMore = answer.has_more;
      }
      return null;
    },
  );
}
