// The menus of sound tracks and subtitles. The viewer's last choice in each applies to other titles too.

import { h } from "../../console/assets/dom.js";
import { recall, remember } from "./memory.js";

/**
 * @typedef {import("./sources.js").Track} Track
 * @typedef {object} Supplier How a source provides subtitles: whole, or by `addCues` once it is told which are wanted.
 * @property {(index: number) => Promise<string>} [fetchText]
 * @property {(index: number) => unknown} [choose] The index is -1 for none.
 * @typedef {{element: HTMLTrackElement, loaded: Promise<unknown>, cueIds: Set<string>, isRequested: boolean}} Subtitles
 */

const OFF = -1;
const LANGUAGES = new Intl.DisplayNames(["en"], { type: "language" });

/**
 * A track that was given no name is called by its language's code, as in "fr" or "fr forced". That is spelt out.
 * @param {Track} track
 * @param {number} index
 */
function labelOf({ name, language }, index) {
  const label = name || language || `Track ${index + 1}`;
  if (!language || !`${label} `.startsWith(`${language} `)) return label;
  try {
    return LANGUAGES.of(language) + label.slice(language.length);
  } catch {
    return label;
  }
}

/**
 * @param {HTMLSelectElement} menu
 * @param {Track[]} tracks
 * @param {HTMLOptionElement[]} first
 */
const fill = (menu, tracks, ...first) =>
  menu.replaceChildren(
    ...first,
    ...tracks.map((it, value) => h("option", { value, disabled: it.isUnplayable }, labelOf(it, value))),
  );

export class Choices {
  #audioMenu = h("select", { id: "audio" });
  #subtitleMenu = h("select", { id: "subtitles" });
  /** The two menus with their labels, each hidden while it has nothing to offer. */
  elements = [this.#audioMenu, this.#subtitleMenu].map((menu, index) =>
    h("span", { class: "choice", hidden: true }, h("label", { for: menu.id }, ["Audio", "Subtitles"][index]), menu)
  );
  /** @type {Subtitles[]} */
  #subtitles = [];
  #offer = new AbortController();
  #complain;

  /** @param {(text: string) => void} complain */
  constructor(complain) {
    this.#complain = complain;
  }

  /**
   * The sound track to begin with, in the terms of hls.js.
   * @param {Track[]} tracks They are not known for a stored playlist.
   */
  audioPreference(tracks) {
    /** @type {[Track | null, Track[]]} */
    const [last, playable] = [recall("audio"), tracks.filter((track) => !track.isUnplayable)];
    const track = playable[preferred(playable, last)] ?? playable[0];
    if (track) return { name: track.name, lang: track.language ?? undefined };
    return last?.language ? { lang: last.language } : undefined;
  }

  /**
   * @param {Track[]} tracks
   * @param {number} current
   * @param {(index: number) => unknown} choose
   */
  offerAudio(tracks, current, choose) {
    const menu = this.#audioMenu;
    fill(menu, tracks);
    [menu.value, this.elements[0].hidden] = [String(current), tracks.length < 2];
    menu.onchange = () => {
      remember("audio", tracks[Number(menu.value)]);
      choose(Number(menu.value));
    };
  }

  /**
   * @param {HTMLMediaElement} media
   * @param {Track[]} tracks
   * @param {Supplier} supplier
   */
  offerSubtitles(media, tracks, supplier) {
    this.#clearSubtitles();
    const [menu, { signal }] = [this.#subtitleMenu, this.#offer];
    this.#subtitles = tracks.map((track, index) => {
      // hls.js finds the track of a rendition by its name and language.
      const label = track.name || labelOf(track, index);
      const element = h("track", { kind: "subtitles", label, srclang: track.language });
      const loaded = new Promise((resolve) => element.addEventListener("load", resolve));
      return { element: media.appendChild(element), loaded, cueIds: new Set(), isRequested: false };
    });
    fill(menu, tracks, h("option", { value: OFF }, "Off"));
    this.elements[1].hidden = tracks.length === 0 || media instanceof HTMLAudioElement;

    let shown = preferred(tracks, recall("subtitles"));
    const show = () => {
      menu.value = String(shown);
      this.#subtitles.forEach(({ element: { track } }, index) => {
        const mode = index === shown ? "showing" : "disabled";
        if (track.mode !== mode) track.mode = mode;
      });
      if (shown !== OFF) this.#load(shown, supplier, signal);
      supplier.choose?.(shown);
    };
    const choose = (/** @type {number} */ index) => {
      if (index === shown) return;
      shown = index;
      remember("subtitles", tracks[index] ?? false);
      show();
    };
    menu.onchange = () => choose(Number(menu.value));
    // The browser's own controls have a menu too. But Chromium also turns on a track in its own language beside the chosen
    // one, which is not the viewer's doing.
    const follow = () => {
      const areShowing = this.#subtitles.map(({ element }) => element.track.mode === "showing");
      if (areShowing[shown]) show();
      else choose(areShowing.indexOf(true));
    };
    media.textTracks.addEventListener("change", follow, { signal });
    show();
  }

  /**
   * @param {number} index
   * @param {VTTCue[]} cues
   */
  async addCues(index, cues) {
    const subtitles = this.#subtitles[index];
    // Loading a track empties it.
    await subtitles?.loaded;
    for (const cue of subtitles ? cues : []) {
      // A cue that spans two segments is in both.
      const id = `${cue.startTime.toFixed(2)} ${cue.text}`;
      if (!subtitles.cueIds.has(id)) subtitles.element.track.addCue(cue);
      subtitles.cueIds.add(id);
    }
  }

  /** Goes on to the next subtitles, and from the last to none. */
  cycleSubtitles() {
    const menu = this.#subtitleMenu;
    if (menu.length < 2) return;
    menu.selectedIndex = (menu.selectedIndex + 1) % menu.length;
    menu.dispatchEvent(new Event("change"));
  }

  clear() {
    this.#clearSubtitles();
    this.elements.forEach((element) => (element.hidden = true));
  }

  #clearSubtitles() {
    this.#offer.abort();
    this.#offer = new AbortController();
    for (const { element } of this.#subtitles.splice(0)) {
      element.track.mode = "disabled";
      element.remove();
      URL.revokeObjectURL(element.src);
    }
    this.#subtitleMenu.replaceChildren();
  }

  /**
   * @param {number} index
   * @param {Supplier} supplier
   * @param {AbortSignal} signal
   */
  async #load(index, { fetchText }, signal) {
    const subtitles = this.#subtitles[index];
    if (subtitles.isRequested) return;
    subtitles.isRequested = true;
    try {
      const text = fetchText ? await fetchText(index) : "WEBVTT\n\n";
      if (!signal.aborted) subtitles.element.src = URL.createObjectURL(new Blob([text], { type: "text/vtt" }));
    } catch (error) {
      subtitles.isRequested = false;
      if (!signal.aborted) this.#complain(`The subtitles cannot be shown: ${/** @type {Error} */ (error).message}.`);
    }
  }
}

/**
 * The track to begin with: the viewer's last choice if this title has it, or else the title's own default.
 * @param {Track[]} tracks
 * @param {Track | false | null} [last] It is false if the viewer turned them off.
 */
function preferred(tracks, last) {
  if (last === false) return OFF;
  const isSameLanguage = (/** @type {Track} */ it) => (it.language ?? "") === (last?.language ?? "");
  /** @type {((track: Track) => unknown)[]} */
  const tests = [
    (it) => last && isSameLanguage(it) && it.name === last.name,
    (it) => last?.language && isSameLanguage(it),
    (it) => it.default,
  ];
  return tests.map((test) => tracks.findIndex(test)).find((index) => index >= 0) ?? OFF;
}
