// Uploads, which go on while the user moves between pages, and the tray that shows them.

import { events, request } from "./api.js";
import { complain } from "./dialogs.js";
import { button, byId, h, name, update } from "./dom.js";
import { bytes, number, percent, sentence } from "./format.js";
import { href } from "./route.js";

/**
 * @typedef {{file: File, key: string}} Source
 * @typedef {"waiting" | "sending" | "stored" | "exists" | "failed"} Stage
 * @typedef {Source & {id: number, bucket: string, stage: Stage, sent: number, replace: boolean, problem: string,
 *   stop: AbortController}} Job
 */

const AT_ONCE = 2;
const MAX_JOBS = 10_000;
const MAX_ROWS = 30;
/** @type {Stage[]} */
const ROW_ORDER = ["sending", "exists", "failed", "waiting", "stored"];

/** Fires `stored` for each file, with `BUCKET/KEY`. */
export const uploadEvents = new EventTarget();
/** @type {Job[]} */
let jobs = [];
let lastId = 0;

const at = (/** @type {Stage[]} */ ...stages) => jobs.filter((job) => stages.includes(job.stage));

/**
 * @param {string} bucket
 * @param {Source[]} sources
 */
export function upload(bucket, sources) {
  jobs = jobs.filter((job) => job.stage !== "stored");
  if (jobs.length + sources.length > MAX_JOBS)
    return complain(`upload up to ${number(MAX_JOBS)} files here, or use \`capstan put\``);
  for (const source of sources) {
    jobs.push({
      ...source,
      id: ++lastId,
      bucket,
      stage: "waiting",
      sent: 0,
      replace: false,
      problem: "",
      stop: new AbortController(),
    });
  }
  advance();
}

/**
 * Uploads what was dropped, keeping the structure of any folders.
 * @param {string} bucket
 * @param {string} prefix
 * @param {DataTransfer} dropped
 */
export async function uploadDropped(bucket, prefix, dropped) {
  /** @type {Source[]} */
  const sources = [];
  /** @type {string[]} */
  const unreadable = [];
  /** One entry that cannot be read does not hold up the others. */
  const walk = (/** @type {FileSystemEntry} */ entry) => read(entry).catch(() => unreadable.push(entry.fullPath));
  /**
   * @param {FileSystemEntry} entry
   * @returns {Promise<void>}
   */
  async function read(entry) {
    if (entry.isFile) {
      const file = await new Promise((resolve, reject) =>
        /** @type {FileSystemFileEntry} */ (entry).file(resolve, reject),
      );
      return void sources.push({ file, key: prefix + entry.fullPath.slice(1) });
    }
    const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
    while (sources.length <= MAX_JOBS) {
      /** @type {FileSystemEntry[]} */
      const batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
      if (batch.length === 0) return;
      for (const inner of batch) await walk(inner);
    }
  }
  // The items are gone once the event has been handled.
  const items = [...dropped.items].map((item) => ({ entry: item.webkitGetAsEntry(), file: item.getAsFile() }));
  try {
    for (const { entry, file } of items) {
      if (entry?.isDirectory) await walk(entry);
      else if (file) sources.push({ file, key: prefix + file.name });
    }
    upload(bucket, sources);
    if (unreadable.length > 0)
      complain(`skipped ${number(unreadable.length)} that cannot be read: ${unreadable.slice(0, MAX_ROWS).join(", ")}`);
  } catch (error) {
    complain(error);
  }
}

function advance() {
  at("waiting")
    .slice(0, AT_ONCE - at("sending").length)
    .forEach(send);
  draw();
}

/** @param {Job} job */
async function send(job) {
  const {
    bucket,
    key,
    file,
    replace,
    stop: { signal },
  } = job;
  [job.stage, job.sent] = ["sending", 0];
  const onProgress = (/** @type {number} */ sent) => {
    job.sent = sent;
    draw();
  };
  try {
    // Asking first spares sending a whole film only to have it refused.
    const exists = !replace && (await request("GET", "folder", { bucket, prefix: key })).objects[0]?.key === key;
    if (!exists) await request("PUT", "object", { bucket, key, replace }, { body: file, signal, onProgress });
    job.stage = exists ? "exists" : "stored";
    if (!exists) uploadEvents.dispatchEvent(new CustomEvent("stored", { detail: `${bucket}/${key}` }));
  } catch (error) {
    const isTaken = error instanceof Error && error.cause === 409;
    [job.stage, job.problem] = [isTaken ? "exists" : "failed", sentence(error)];
  }
  advance();
}

/** @param {Job[]} unwanted */
function drop(unwanted) {
  const gone = new Set(unwanted);
  jobs = jobs.filter((job) => !gone.has(job));
  for (const job of unwanted) job.stop.abort();
  advance();
}

function draw() {
  const [tray, left] = [byId("uploads"), at("waiting", "sending").length];
  const heading =
    left > 0 ? `Uploading, ${number(left)} to go` : `${number(at("stored").length)} of ${number(jobs.length)} stored`;
  const shown = ROW_ORDER.flatMap((stage) => at(stage)).slice(0, MAX_ROWS);
  tray.hidden = jobs.length === 0;
  update(
    tray,
    h(
      "header",
      {},
      h("h2", { role: "status" }, heading),
      button(left > 0 ? "Cancel all" : "Close", () => drop(jobs), { class: "small quiet" }),
    ),
    h("ul", {}, shown.map(row)),
  );
}

/** @param {Job} job */
function row(job) {
  const { bucket, key, file, stage, sent } = job;
  const retry = () => {
    [job.replace, job.stage] = [job.replace || stage === "exists", "waiting"];
    advance();
  };
  const note = {
    waiting: `${bytes(file.size)}, waiting`,
    sending: sent < file.size ? `${percent(sent / file.size)} of ${bytes(file.size)}` : "Making it durable…",
    stored: `${bytes(file.size)}, stored`,
    exists: "An object has this name already.",
    failed: job.problem,
  }[stage];
  const isStuck = stage === "exists" || stage === "failed";
  const action = isStuck
    ? button(stage === "exists" ? "Replace" : "Try again", retry, { class: "small" })
    : stage !== "stored" && button("Cancel", () => drop([job]), { class: "small quiet" });
  return h(
    "li",
    { "data-key": job.id },
    h(
      "div",
      {},
      stage === "stored" ? h("a", { href: href({ bucket, key }) }, name(key)) : name(key),
      h("p", { class: isStuck ? "problem" : "note" }, note),
    ),
    action,
    stage === "sending" && h("progress", { value: sent, max: file.size || 1, "aria-label": key }),
  );
}

events.addEventListener("signed-out", () => drop(jobs));
addEventListener("beforeunload", (event) => at("waiting", "sending").length > 0 && event.preventDefault());
