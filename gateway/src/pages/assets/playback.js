// Plays one title. It starts a source whenever the viewing allows, and starts another when one fails: the same again if
// the network was at fault, and otherwise the next way to play the title.

import { gateway } from "./gateways.js";
import { playHls } from "./hls-source.js";
import { noteProgress } from "./memory.js";
import { methodsFor, NO_TRACKS, playFile, playNativeHls, readTracks, whySilent, whyUnplayable } from "./sources.js";
import { leave, Viewing } from "./viewing.js";

/**
 * @typedef {import("./place.js").Entry} Entry
 * @typedef {import("./viewing.js").Standing} Standing
 * @typedef {{kind: "playing" | "loading" | "reconnecting" | "needs-press" | "ended-by-operator" | "broken-off"}
 *   | {kind: "waiting", place: number?} | {kind: "refused", error: Error} | {kind: "unplayable", reason: string}} Status
 * @typedef {object} Screen
 * @property {HTMLMediaElement} media
 * @property {import("./choices.js").Choices} choices
 * @property {(status: Status) => void} show
 * @property {(text: string) => void} warn
 * @property {(isLive: boolean) => void} showLive Whether the title is a recording that is still growing.
 * @property {() => void} onMuted The browser would start the title only without sound.
 */

const SOURCES = { file: playFile, hls: playHls, "native-hls": playNativeHls };
/** How often a source is started again after the network failed it, unless it has played on for a while in between. */
const MAX_RETRIES = 2;
const RECOVERED_SECONDS = 10;
const SAVE_INTERVAL_SECONDS = 3;

export class Playback {
  #title;
  #screen;
  #after;
  #seconds;
  #savedSeconds = 0;
  #over = new AbortController();
  #tracks = NO_TRACKS;
  /** @type {import("./sources.js").Method[]} The ways that have yet to fail. */
  #methods = [];
  /** @type {Viewing?} */
  #viewing = null;
  /** @type {{job: import("./sources.js").Job, stop: AbortController}?} */
  #source = null;
  /** @type {{isNetwork: boolean, base: string}?} How the last source failed. */
  #failure = null;
  /** @type {Standing?} */
  #standing = null;
  /** Since the source started, the page has been without its place or its gateway. A failure is then not the source's. */
  #wasDisturbed = false;
  #retries = 0;
  #wantsToPlay = true;
  #hasWaited = false;

  /**
   * @param {Entry} title
   * @param {number} seconds Where to begin.
   * @param {string?} after See `Viewing`.
   * @param {Screen} screen
   */
  constructor(title, seconds, after, screen) {
    this.#title = title;
    this.#seconds = seconds;
    this.#after = after === title.key ? null : after;
    this.#screen = screen;
    this.#begin();
  }

  /** Gives the place back. If the viewer plays on, the page joins again. */
  release() {
    this.#save();
    this.#viewing?.leave();
    if (this.#after) leave(this.#after);
  }

  /**
   * Stops for another title.
   * @returns {string?} The key under which the page has its place, for the other title to take over.
   */
  handOver() {
    this.#save();
    this.#over.abort();
    this.#stopSource();
    // A title that has yet to take its own place passes on that of the one before.
    if (this.#after) this.#viewing?.leave();
    else this.#viewing?.stop();
    return this.#after ?? this.#title.key;
  }

  /** @param {number} seconds */
  seek(seconds) {
    this.#seconds = seconds;
    if (this.#source) this.#screen.media.currentTime = seconds;
  }

  async #begin() {
    const { signal } = this.#over;
    this.#screen.show({ kind: "loading" });
    this.#tracks = await readTracks(this.#title, signal);
    if (signal.aborted) return;
    this.#methods = methodsFor(this.#title, this.#tracks);
    if (this.#methods.length === 0) return this.#giveUp({ kind: "unplayable", reason: whyUnplayable(this.#tracks) });
    this.#screen.showLive(Boolean(this.#tracks.live));
    this.#screen.warn(whySilent(this.#tracks));
    this.#join();
  }

  #join() {
    this.#viewing = new Viewing(this.#title.key, this.#after, (standing) => this.#hear(standing));
  }

  /** @param {Standing} standing */
  #hear(standing) {
    const { media, show } = this.#screen;
    const wasUnreachable = this.#standing?.state === "unreachable";
    this.#standing = standing;
    if (standing.state !== "unreachable") this.#after = null;
    this.#wasDisturbed ||= ["unreachable", "waiting", "away"].includes(standing.state);
    if (standing.state === "ended") return this.#giveUp({ kind: "ended-by-operator" });
    if (standing.state === "refused") {
      // A link that runs out does not cut a response short, so the title plays on for as long as it can.
      if (!this.#source) this.#giveUp({ kind: "refused", error: standing.error });
    } else if (standing.state === "waiting") {
      this.#stopSource();
      this.#hasWaited = true;
      show({ kind: "waiting", place: standing.place });
    } else if (standing.state === "unreachable") {
      const isStalled = !media.paused && media.readyState < media.HAVE_FUTURE_DATA;
      if (!this.#source || isStalled) show({ kind: "reconnecting" });
    } else if (!this.#source) {
      this.#startSource();
    } else if (this.#source.job.base !== gateway()) {
      this.#follow(this.#source.job);
    } else if (wasUnreachable) {
      show({ kind: "playing" });
    }
  }

  /** @param {import("./sources.js").Job} job The source's, which is still at the gateway that the page has left. */
  #follow(job) {
    if (this.#methods[0] === "hls") {
      // Its next request goes to the new gateway, while it plays on from its buffer.
      [job.base, this.#wasDisturbed] = [gateway(), true];
      this.#screen.show({ kind: "playing" });
    } else {
      this.#stopSource();
      this.#startSource();
    }
  }

  #startSource() {
    const failure = this.#failure;
    if (failure && !this.#wasDisturbed && failure.base === gateway()) {
      if (!failure.isNetwork || ++this.#retries > MAX_RETRIES) {
        [this.#methods, this.#retries] = [this.#methods.slice(1), 0];
      }
    }
    if (this.#methods.length === 0) {
      const reason = whyUnplayable(this.#tracks);
      return this.#giveUp(
        failure?.isNetwork && !this.#tracks.error ? { kind: "broken-off" } : { kind: "unplayable", reason },
      );
    }
    [this.#failure, this.#wasDisturbed] = [null, false];
    const [{ media, choices, show }, stop] = [this.#screen, new AbortController()];
    const fail = (/** @type {boolean} */ isNetwork) => stop.signal.aborted || this.#fail(isNetwork, job.base);
    const [title, tracks, seconds, signal] = [this.#title, this.#tracks, this.#seconds, stop.signal];
    /** @type {import("./sources.js").Job} */
    const job = { title, tracks, media, choices, base: gateway(), seconds, signal, fail };
    this.#source = { job, stop };
    show({ kind: "loading" });
    this.#watch(job);
    SOURCES[this.#methods[0]](job);
  }

  /** @param {import("./sources.js").Job} job */
  #watch({ media, tracks, seconds, signal, fail }) {
    /** @type {(event: string, handle: () => unknown) => void} */
    const on = (event, handle) => media.addEventListener(event, handle, { signal });
    on("loadedmetadata", () => {
      // A browser that lacks the picture's codec may play the sound alone, and report nothing.
      if (tracks.video.length > 0 && media instanceof HTMLVideoElement && media.videoWidth === 0) return fail(false);
      this.#screen.show({ kind: "playing" });
      if (this.#wantsToPlay) this.#play(signal);
    });
    const notePosition = () => {
      if (media.readyState === media.HAVE_NOTHING) return;
      this.#seconds = media.currentTime;
      if (Math.abs(this.#seconds - seconds) > RECOVERED_SECONDS) this.#retries = 0;
      if (Math.abs(this.#seconds - this.#savedSeconds) >= SAVE_INTERVAL_SECONDS) this.#save();
    };
    on("timeupdate", notePosition);
    on("seeking", notePosition);
    on("pause", () => {
      // A browser also pauses when it fails.
      if (!media.error && media.readyState > media.HAVE_NOTHING) this.#wantsToPlay = false;
      this.#save();
    });
    on("play", () => {
      this.#wantsToPlay = true;
      this.#screen.show({ kind: "playing" });
      if (!this.#viewing?.isOver || this.#standing?.state === "refused") return;
      this.#stopSource();
      this.#join();
    });
  }

  /** @param {AbortSignal} signal */
  async #play(signal) {
    const { media, show, onMuted } = this.#screen;
    const isForbidden = () => media.play().then(() => false, (error) => error.name === "NotAllowedError");
    if (!(await isForbidden()) || signal.aborted) return;
    // Until the viewer has touched the page, a browser may start only silent media. One who has stood in line should not
    // find a paused film that holds a place.
    if (this.#hasWaited && media instanceof HTMLVideoElement) {
      media.muted = true;
      if (!(await isForbidden())) return onMuted();
      media.muted = false;
    }
    this.#wantsToPlay = false;
    show({ kind: "needs-press" });
  }

  /**
   * A player does not say why a request failed, so the gateway is asked before anything else is tried.
   * @param {boolean} isNetwork
   * @param {string} base
   */
  #fail(isNetwork, base) {
    this.#stopSource();
    this.#failure = { isNetwork, base };
    if (this.#standing?.state === "refused") return this.#giveUp({ kind: "refused", error: this.#standing.error });
    this.#screen.show({ kind: "loading" });
    if (this.#viewing?.isOver) this.#join();
    else this.#viewing?.rejoin();
  }

  #stopSource() {
    const { media, choices } = this.#screen;
    if (!this.#source) return;
    // Loading another source would put the speed back to normal.
    media.defaultPlaybackRate = media.playbackRate;
    this.#source.stop.abort();
    this.#source = null;
    choices.clear();
  }

  /** @param {Status} status */
  #giveUp(status) {
    this.release();
    this.#stopSource();
    this.#screen.show(status);
  }

  #save() {
    const { duration } = this.#screen.media;
    this.#savedSeconds = this.#seconds;
    // A live title has no end, and nothing to resume.
    const hasEnd = Number.isFinite(duration) && !this.#tracks.live;
    if (this.#source && hasEnd) noteProgress(this.#title, this.#seconds, duration);
  }
}
