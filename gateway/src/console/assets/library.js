// The list of buckets, and a folder or a search in one.

import { change, request } from "./api.js";
import { complain, dialog } from "./dialogs.js";
import { button, h, icon, name, update } from "./dom.js";
import { bytes, clock, counted, date, number, rate, sentence } from "./format.js";
import { offerLinks } from "./links.js";
import { href, trail } from "./route.js";
import { selectionIn, tickBox } from "./selection.js";
import { upload, uploadDropped, uploadEvents } from "./uploads.js";

const MAX_BUCKETS_SHOWN = 200;
/** A search stops to ask when it has found this many more, or has looked at this many more names. */
const [SEARCH_MATCHES, SEARCH_KEYS] = [100, 100_000];
const TYPING_PAUSE_MS = 250;

/** @returns {import("./route.js").Page} */
export function bucketsPage() {
  /** @type {{name: string, is_public: boolean}[]} */
  let buckets = [];
  const filter = h("input", {
    type: "search",
    placeholder: "Find a bucket",
    "aria-label": "Find a bucket",
    oninput: draw,
  });
  const [list, footer] = [h("ul", { class: "buckets" }), h("footer", { role: "status" }, "Loading…")];

  function draw() {
    const found = buckets.filter((bucket) => bucket.name.includes(filter.value.trim().toLowerCase()));
    const row = (/** @type {typeof buckets[0]} */ { name: bucket, is_public }) => {
      const access = h("span", { class: "tag" }, is_public ? "public" : "private");
      return h("li", {}, h("a", { href: href({ bucket }) }, icon("bucket"), name(bucket), access));
    };
    update(list, found.slice(0, MAX_BUCKETS_SHOWN).map(row));
    const part = found.length > MAX_BUCKETS_SHOWN ? `The first ${MAX_BUCKETS_SHOWN} of ` : "";
    update(footer, buckets.length > 0 ? part + counted(found.length, "bucket") : "Make a bucket to upload to.");
  }
  request("GET", "buckets").then(
    (answer) => {
      buckets = answer;
      draw();
    },
    (error) => update(footer, sentence(error)),
  );

  const header = h(
    "header",
    {},
    h("h1", {}, "Library"),
    filter,
    button("New bucket", askForBucket, { class: "primary" }),
  );
  return { title: "Library", element: h("section", { class: "card panel" }, header, list, footer) };
}

function askForBucket() {
  const field = h("input", { required: true, maxlength: 63, autocapitalize: "none", spellcheck: "false" });
  const isPublic = h("input", { type: "checkbox" });
  async function run() {
    await change("buckets", { bucket: field.value, public: isPublic.checked });
    location.hash = href({ bucket: field.value });
  }
  const access = h("label", { class: "row" }, isPublic, "Public: anyone who reaches a gateway can read it");
  dialog("New bucket", [h("label", {}, "Name", field), access], { label: "Create", run });
}

/**
 * @param {string} bucket
 * @param {string} prefix
 * @param {string} words
 * @param {AbortSignal} signal
 * @returns {import("./route.js").Page}
 */
export function folderPage(bucket, prefix, words, signal) {
  const [rows, tally] = [h("tbody"), h("span", { role: "status" })];
  const more = button("", () => load(), { class: "small", hidden: true });
  let [listing, timer] = [{ after: "", shown: 0, searched: 0, isBusy: false }, 0];
  let hasFurtherPages = false;
  const selection = selectionIn(bucket, rows, () => reloadSoon(0));

  async function load() {
    const own = listing;
    if (own.isBusy) return;
    own.isBusy = true;
    const [enoughShown, enoughSearched] = [own.shown + SEARCH_MATCHES, own.searched + SEARCH_KEYS];
    try {
      do {
        /** @type {import("./api.js").Listing} */
        const page = await request(
          "GET",
          words ? "search" : "folder",
          { bucket, prefix, words, after: own.after },
          { signal },
        );
        if (own !== listing) return;
        // An empty object with the open folder's own name only says that the folder exists.
        const objects = page.objects.filter((object) => object.key !== prefix || object.size > 0);
        const fresh = [...page.folders.map(folderRow), ...objects.map(objectRow)];
        hasFurtherPages = own.after !== "";
        if (hasFurtherPages) rows.append(...fresh);
        else update(rows, fresh);
        selection.refresh();
        if (document.activeElement === more) rows.children[own.shown]?.querySelector("a")?.focus();
        Object.assign(own, {
          after: page.next ?? "",
          shown: own.shown + fresh.length,
          searched: own.searched + (page.searched ?? 0),
        });
        update(tally, summary(own));
        [more.hidden, more.textContent] = [!own.after, words ? "Search further" : "Show more"];
      } while (words && own.after && own.shown < enoughShown && own.searched < enoughSearched);
    } catch (error) {
      if (own !== listing) return;
      update(tally, sentence(error));
      [more.hidden, more.textContent] = [false, "Try again"];
    }
    own.isBusy = false;
  }

  /** @param {typeof listing} progress */
  function summary({ after, shown, searched }) {
    if (words) return `${number(shown)} found in ${after ? "the first " : ""}${counted(searched, "name")}`;
    if (shown === 0) return "Nothing is here yet. Drop files or folders on this page to upload them.";
    return `${after ? "The first " : ""}${counted(shown, "item")}. Drop files or folders here to upload them.`;
  }

  function reloadSoon(delayMs = TYPING_PAUSE_MS) {
    clearTimeout(timer);
    timer = setTimeout(() => {
      if (signal.aborted) return;
      words = search.value.trim();
      history.replaceState(null, "", href({ bucket, prefix, words }));
      listing = { after: "", shown: 0, searched: 0, isBusy: false };
      load();
    }, delayMs);
  }

  /** @param {string} folder */
  function folderRow(folder) {
    const link = h("a", { href: href({ bucket, prefix: folder }) }, icon("folder"), name(folder.slice(prefix.length)));
    // The key differs from that of an object with the same name, so that a tick never passes from one to the other.
    const cell = nameCell(tickBox({ key: folder, isFolder: true }, folder.slice(prefix.length)), link);
    return h("tr", { "data-key": `\n${folder}` }, cell, h("td"), h("td"), h("td"), h("td"));
  }

  /** @param {import("./api.js").Stored} object */
  function objectRow({ key, size, content_type, duration_ms, bits_per_second, modified_ms }) {
    const kind = content_type.startsWith("video/") ? "video" : content_type.startsWith("audio/") ? "audio" : "file";
    const link = h("a", { href: href({ bucket, key }) }, icon(kind), name(key.slice(prefix.length) || key));
    const cells = [
      duration_ms && clock(duration_ms),
      bits_per_second && rate(bits_per_second),
      bytes(size),
      date(modified_ms),
    ];
    return h(
      "tr",
      { "data-key": key },
      nameCell(tickBox({ key, isFolder: false }, key.slice(prefix.length) || key), link),
      cells.map((text) => h("td", {}, text || "")),
    );
  }

  const label = prefix ? "Search this folder" : "Search this bucket";
  const search = h("input", { type: "search", value: words, maxlength: 60, placeholder: label, "aria-label": label });
  search.oninput = () => reloadSoon();
  const picker = h("input", { type: "file", multiple: true, hidden: true });
  picker.onchange = () => {
    upload(
      bucket,
      [...(picker.files ?? [])].map((file) => ({ file, key: prefix + file.name })),
    );
    picker.value = "";
  };
  const share = () =>
    offerLinks(`everything in this ${prefix ? "folder" : "bucket"}`, async (seconds) => ({
      "A page that lists and plays it": (await request("POST", "folder-link", { bucket, prefix, seconds })).page,
    })).catch(complain);
  const titles = [h("div", { class: "ticked" }, selection.allBox, "Name"), "Length", "Rate", "Size", "Stored"];
  const headings = titles.map((title) => h("th", { scope: "col" }, title));
  const element = h(
    "section",
    { class: "card panel" },
    h(
      "header",
      {},
      trail(bucket, prefix),
      search,
      picker,
      button("Trash", () => (location.hash = href({ bucket, prefix, trash: "open" }))),
      button("Share", share),
      button("Upload", () => picker.click(), { class: "primary" }),
    ),
    selection.bar,
    h("table", { class: "objects" }, h("thead", {}, h("tr", {}, headings)), rows),
    h("footer", {}, tally, more),
  );
  acceptDrops(element, (dropped) => uploadDropped(bucket, prefix, dropped), signal);
  /** A search, or further pages, would be lost by reloading. */
  const onStored = (/** @type {Event} */ event) => {
    const isHere = event instanceof CustomEvent && event.detail.startsWith(`${bucket}/${prefix}`);
    if (isHere && !words && !hasFurtherPages) reloadSoon();
  };
  uploadEvents.addEventListener("stored", onStored, { signal });
  update(tally, "Loading…");
  load();
  return { title: `${bucket}/${prefix}`, element };
}

/**
 * @param {HTMLElement} box
 * @param {HTMLElement} link
 */
const nameCell = (box, link) => h("th", { scope: "row" }, h("div", { class: "ticked" }, box, link));

/**
 * Takes files dropped anywhere in the window, and marks `element` meanwhile.
 * @param {HTMLElement} element
 * @param {(dropped: DataTransfer) => unknown} take
 * @param {AbortSignal} signal
 */
function acceptDrops(element, take, signal) {
  /** @param {DragEvent} event */
  function follow(event) {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    element.classList.toggle("dropping", event.type === "dragover");
    if (event.type === "drop") take(event.dataTransfer);
  }
  for (const type of /** @type {const} */ (["dragover", "dragleave", "drop"]))
    addEventListener(type, follow, { signal });
}
