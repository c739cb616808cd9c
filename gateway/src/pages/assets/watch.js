// The page that plays a title. Under a folder's link it lists the folder's other titles, and plays on through them.

import { button, h, icon, name, update } from "../../console/assets/dom.js";
import { bytes, clock, sentence } from "../../console/assets/format.js";
import { Choices } from "./choices.js";
import { gateway } from "./gateways.js";
import { KEY_HELP, listenToKeys } from "./keys.js";
import { list, titleLabel } from "./listing.js";
import { allProgress, progressOf, recall, remember } from "./memory.js";
import { banner, downloadPath, facts, folderOf, HOME, nameOf, pathOf } from "./place.js";
import { Playback } from "./playback.js";

/** @typedef {import("./place.js").Entry} Entry */
/** @typedef {import("./playback.js").Status | {kind: "not-media"}} Status */

/** How many of the folder's titles are listed before the one that is playing, and in all. */
const [LISTED_BEFORE, LISTED] = [3, 50];
/** How far before the end of a growing recording it can be played without waiting for the next segment. */
const LIVE_MARGIN_SECONDS = 4;
const RESUME_NOTICE_MS = 12e3;
/** In another page's frame the title is one thing among others, so it takes no place until it is played. */
const IS_FRAMED = parent !== self;

// One element plays every title of its kind, which keeps the full screen and the browser's leave to play with sound.
const video = h("video", { controls: true, playsinline: true, preload: "auto" });
const audio = h("audio", { controls: true, preload: "auto" });
const message = h("div", { class: "message", role: "status" });
const stage = h("div", { class: "stage" }, icon("audio"), video, audio, message);
const notice = h("p", { class: "notice", role: "status" });
const [heading, figures] = [h("h1"), h("p", { class: "note" })];
const choices = new Choices(warn);
const download = h("a", { class: "button" }, icon("download"), "Download");
const live = h("button", { id: "live", title: "This is being recorded", hidden: true, onclick: goLive }, "Go to live");
const [previous, next] = /** @type {const} */ (["previous", "next"]).map((way, index) => {
  const label = `${index ? "Next" : "Previous"} title`;
  return h(
    "button",
    { "aria-label": label, title: label, hidden: true, onclick: () => step(index ? 1 : -1) },
    icon(way),
  );
});
const playsOn = h("input", { type: "checkbox", checked: recall("plays-on") !== false });
const queue = h("ol", { class: "entries" });
const aside = h(
  "aside",
  { hidden: true, "aria-labelledby": "queue" },
  h("header", {}, h("h2", { id: "queue" }, "In this folder"), h("label", {}, playsOn, "Play through")),
  queue,
);

/** @type {Entry} */
let title;
/** @type {Entry[]} */
let titles = [];
/** @type {Playback?} */
let playback = null;
let [shownStatus, linkedGateway] = ["", ""];

const media = () => (title.kind === "audio" ? audio : video);
const place = () => titles.findIndex(({ key }) => key.normalize() === title.key.normalize());

/** @param {Entry} first */
export function showTitle(first) {
  const keys = KEY_HELP.map(([key, effect]) => h("div", {}, h("dt", {}, key), h("dd", {}, effect)));
  const help = h("details", { class: "keys" }, h("summary", {}, "Keyboard shortcuts"), h("dl", {}, keys));
  const tools = h("div", { class: "tools" }, previous, next, live, choices.elements, download);
  const about = h("div", { class: "about" }, h("div", { class: "heading" }, heading, figures), tools);
  const folder = facts.top === null ? null : folderOf(first.key);
  document.body.classList.toggle("framed", IS_FRAMED);
  document.body.append(
    banner(HOME, folder),
    h("main", { class: "watch" }, h("section", { class: "player" }, stage, notice, about, help), aside),
  );
  for (const element of [video, audio]) {
    element.addEventListener("ended", playOn);
    element.addEventListener("timeupdate", () => {
      if (linkedGateway !== gateway()) drawLinks();
      if (IS_FRAMED) parent.postMessage({ playedFraction: element.currentTime / element.duration }, "*");
    });
  }
  playsOn.onchange = () => remember("plays-on", playsOn.checked);
  listenToKeys({ media, step, cycleSubtitles: () => choices.cycleSubtitles() });
  addEventListener("pagehide", () => playback?.release());

  describe(first);
  const asked = Number(location.hash.match(/^#t=([\d.]+)$/)?.[1] ?? NaN);
  if (first.kind === "file") show({ kind: "not-media" });
  else if (IS_FRAMED) show({ kind: "needs-press" });
  else play(Number.isFinite(asked) ? asked : undefined);

  // A stored playlist's neighbours are its own variants and segments.
  if (folder === null || first.kind === "playlist") return;
  list(folder).then(
    (listing) => {
      titles = listing.titles;
      drawLinks();
    },
    (error) => warn(`The folder cannot be listed: ${error.message}.`),
  );
}

/** @param {Entry} entry */
function describe(entry) {
  title = entry;
  document.title = nameOf(title.key);
  // A phone shows this on its lock screen.
  if (navigator.mediaSession) navigator.mediaSession.metadata = new MediaMetadata({ title: document.title });
  update(heading, name(nameOf(title.key)));
  const size = title.kind !== "playlist" && bytes(title.size);
  update(figures, [title.duration_ms && clock(title.duration_ms), size].filter(Boolean).join(" · "));
  media().setAttribute("aria-label", nameOf(title.key));
  [video.hidden, audio.hidden, download.hidden] = [media() !== video, media() !== audio, title.kind === "playlist"];
  stage.classList.toggle("sound", title.kind === "audio");
  drawLinks();
}

/** Draws whatever names the gateway or the title's neighbours. */
function drawLinks() {
  linkedGateway = gateway();
  download.href = gateway() + downloadPath(title.key);
  const [index, progress] = [place(), allProgress()];
  if (index < 0) titles = [];
  aside.hidden = previous.hidden = next.hidden = titles.length < 2;
  [previous.disabled, next.disabled] = [index === 0, index === titles.length - 1];
  navigator.mediaSession?.setActionHandler("previoustrack", titles[index - 1] ? () => step(-1) : null);
  navigator.mediaSession?.setActionHandler("nexttrack", titles[index + 1] ? () => step(1) : null);
  const first = Math.max(0, Math.min(index - LISTED_BEFORE, titles.length - LISTED));
  const row = (/** @type {Entry} */ entry) => {
    const onclick = (/** @type {MouseEvent} */ event) => {
      if (event.ctrlKey || event.metaKey || event.shiftKey) return;
      event.preventDefault();
      change(entry);
    };
    const attributes = { href: gateway() + pathOf("/_page", entry.key), onclick };
    const link = h(
      "a",
      { ...attributes, "aria-current": entry === titles[index] && "true" },
      titleLabel(entry, progress),
    );
    return h("li", { "data-key": entry.key }, link);
  };
  update(queue, titles.slice(first, first + LISTED).map(row));
}

function goLive() {
  const { duration } = media();
  if (Number.isFinite(duration)) playback?.seek(Math.max(0, duration - LIVE_MARGIN_SECONDS));
  media().play().catch(() => {});
}

/** A feed that is cut into files goes on in one that has begun since the folder was listed. */
async function playOn() {
  const [ended, wasLive] = [title, !live.hidden];
  live.hidden = true;
  if (wasLive && facts.top !== null) titles = await list(folderOf(title.key)).then((it) => it.titles, () => titles);
  if (title !== ended) return;
  if (playsOn.checked && titles[place() + 1]) step(1);
  else playback?.release();
}

/** @param {number} by */
function step(by) {
  const entry = titles[place() + by];
  if (entry) change(entry);
}

/** @param {Entry} entry */
function change(entry) {
  if (entry.key === title.key) return;
  const after = playback?.handOver() ?? null;
  history.replaceState(null, "", HOME + pathOf("/_page", entry.key));
  describe(entry);
  play(undefined, after);
}

/**
 * @param {number} [seconds] By default, where the viewer left off.
 * @param {string?} after
 */
function play(seconds, after = null) {
  const resumeAt = seconds === undefined ? progressOf(title).seconds : 0;
  notify("");
  if (resumeAt > 0) {
    const text = `Resumed at ${clock(resumeAt * 1000)}.`;
    notify(text, "Start over", () => playback?.seek(0));
    setTimeout(
      () => notice.firstChild?.textContent === text && !notice.matches(":focus-within") && notify(""),
      RESUME_NOTICE_MS,
    );
  }
  const onMuted = () =>
    notify("The browser started this without sound.", "Turn the sound on", () => (video.muted = false));
  const showLive = (/** @type {boolean} */ isLive) => void (live.hidden = !isLive);
  showLive(false);
  const screen = { media: media(), choices, show, warn, showLive, onMuted };
  playback = new Playback(title, seconds ?? resumeAt, after, screen);
}

/**
 * Shows a line under the player, perhaps with a button that also dismisses it.
 * @param {string} text
 * @param {string} [label]
 * @param {() => unknown} [act]
 */
function notify(text, label, act) {
  const onPress = () => {
    act?.();
    notify("");
    media().focus({ preventScroll: true });
  };
  notice.replaceChildren(...(text ? [text] : []), ...(label ? [button(label, onPress)] : []));
}

/** @param {string} text */
function warn(text) {
  if (text) notify(text, "OK");
}

/** @param {Status} status */
function show(status) {
  // A screen reader reads out every change.
  if (shownStatus === (shownStatus = JSON.stringify(status))) return;
  const hadFocus = message.matches(":focus-within");
  message.replaceChildren(...explain(status));
  stage.dataset.status = status.kind;
  if (hadFocus || status.kind === "needs-press") {
    if (!IS_FRAMED || hadFocus) (message.querySelector("button") ?? media()).focus({ preventScroll: true });
  }
}

/**
 * @param {Status} status
 * @returns {Node[]}
 */
function explain(status) {
  const say = (/** @type {string} */ what, /** @type {string} */ more) => [h("h2", {}, what), h("p", {}, more)];
  const spinner = h("span", { class: "spinner" });
  switch (status.kind) {
    case "playing":
      return [];
    case "loading":
      return [spinner, h("span", { class: "unseen" }, "Loading")];
    case "needs-press": {
      const onclick = () => (playback ? media().play().catch(() => {}) : play());
      return [h("button", { class: "start", "aria-label": "Play", onclick }, icon("play"))];
    }
    case "waiting": {
      const { place } = status;
      const what = place === null
        ? "Waiting for room"
        : place === 1
        ? "You are next in line"
        : `You are number ${place} in line`;
      return [spinner, ...say(what, "Every place is taken. Keep this page open, and it will start by itself.")];
    }
    case "reconnecting":
      return [spinner, ...say("The server is not answering", "This will go on by itself when it does.")];
    case "refused":
      return status.error.cause === 404 ? say("There is no such title", "It may have been renamed or deleted.") : say(
        sentence(status.error).slice(0, -1),
        status.error.cause === 403 ? "Ask whoever sent it for a new one." : "",
      );
    case "ended-by-operator":
      return say("This viewing has been ended", "The server's operator stopped it.");
    case "broken-off":
      return [...say("This title cannot be read", "The server failed to send it."), button("Try again", () => play())];
    case "unplayable":
      return say(
        "This browser cannot play this title",
        `${sentence(status.reason)} Download it for a player such as VLC.`,
      );
    case "not-media":
      return say("This is not a title that a page can play", "You can download it.");
  }
}
