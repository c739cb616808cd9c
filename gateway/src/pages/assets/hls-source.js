// Plays HLS through hls.js, which is loaded the first time that it is needed.

import { BASES } from "./gateways.js";
import { ASSETS } from "./place.js";
import { INDEXING_MINUTES, playlistPath } from "./sources.js";
import { TOKEN } from "./viewing.js";

/** @typedef {{name: string, lang?: string, default: boolean}} Rendition */

/** What has been played is dropped after this long, or a film would fill a phone's memory. */
const BACK_BUFFER_SECONDS = 60;
/** No more is fetched ahead, since a viewer who seeks or leaves wastes it. */
const MAX_AHEAD_SECONDS = 60;
/** A recording is played this many segments before the end of its playlist. */
const LIVE_SEGMENTS = 2;
/** How often a request that got no answer is made again, while the page looks for another gateway. */
const [MAX_RESTARTS, RESTART_PAUSE_MS] = [30, 1000];
/** A browser rounds the time that it is given by less than this. */
const ROUNDING_SECONDS = 0.001;

/** A browser remembers a failed import by its URL, so each attempt has another. */
let failedImports = 0;

/** @param {string} base */
async function loadLibrary(base) {
  if (!("Hls" in globalThis)) {
    await import(`${base}${ASSETS}pages/vendor/hls.min.js${failedImports ? `?${failedImports}` : ""}`);
  }
  return Reflect.get(globalThis, "Hls");
}

/**
 * Sends a request to the gateway that has the page's viewing, whichever the playlist named, and adds the token.
 * @param {string} address
 * @param {string} base
 */
function reroute(address, base) {
  const named = BASES.find((it) => address.startsWith(`${it}/`));
  const start = named?.length ?? address.indexOf("/_hls/");
  if (start < 0) return address;
  const url = new URL(base + address.slice(start));
  url.searchParams.set("viewing", TOKEN);
  return url.href;
}

/** @param {Rendition} rendition */
const asTrack = ({ name, lang, default: isDefault }) => ({ name, language: lang, default: isDefault });

/** @param {import("./sources.js").Job} job */
export async function playHls(job) {
  const { title, tracks, media, choices, seconds, signal, fail } = job;
  const Hls = await loadLibrary(job.base).catch(() => void failedImports++);
  if (signal.aborted) return;
  if (!Hls) return fail(true);

  const manifestPolicy = Hls.DefaultConfig.manifestLoadPolicy.default;
  const hls = new Hls({
    manifestLoadPolicy: { default: { ...manifestPolicy, maxLoadTimeMs: INDEXING_MINUTES * 60e3 } },
    // A recording's times count from wherever its playlist begins just now, so it is always joined at its end.
    startPosition: seconds > 0 && !tracks.live ? seconds : -1,
    backBufferLength: BACK_BUFFER_SECONDS,
    maxMaxBufferLength: MAX_AHEAD_SECONDS,
    // A browser's controls have no bar to seek with unless the duration is finite.
    liveDurationInfinity: !tracks.live,
    ...(tracks.live && { liveSyncDurationCount: LIVE_SEGMENTS }),
    audioPreference: choices.audioPreference(tracks.audio),
    // A worker would need the policy to allow scripts that are made at run time.
    enableWorker: false,
    // The text tracks that hls.js makes cannot be removed, and would be left over for the page's next title.
    renderTextTracksNatively: false,
    enableCEA708Captions: false,
    xhrSetup: (/** @type {XMLHttpRequest} */ request, /** @type {string} */ address) =>
      request.open("GET", reroute(address, job.base), true),
  });
  signal.addEventListener("abort", () => hls.destroy());
  media.addEventListener("error", () => fail(false), { signal });

  /** @type {(event: string, handle: (data: any) => void) => void} */
  const on = (event, handle) =>
    // hls.js is in the middle of its own work when it reports, and would undo or trip over a change made then.
    hls.on(Hls.Events[event], (/** @type {string} */ _, /** @type {any} */ data) =>
      queueMicrotask(() => signal.aborted || handle(data)));
  // When a request gets no answer, hls.js may take the browser for offline, and wait for it to come back for ever.
  let [restarts, timer] = [0, 0];
  function restart() {
    if (signal.aborted) return;
    if (++restarts > MAX_RESTARTS) return fail(true);
    hls.startLoad(media.readyState > media.HAVE_NOTHING ? media.currentTime : hls.config.startPosition, true);
  }
  // What comes before a packaged title's start is only there to be decoded, and a seek must not show it either.
  on("MANIFEST_LOADED", ({ startTimeOffset }) => {
    if (title.kind === "playlist" || !startTimeOffset) return;
    const skip = () => media.currentTime < startTimeOffset - ROUNDING_SECONDS && (media.currentTime = startTimeOffset);
    media.addEventListener("seeking", skip, { signal });
  });
  on("FRAG_LOADED", () => (restarts = 0));
  on("ERROR", ({ fatal, type, response }) => {
    if (fatal) return fail(type === Hls.ErrorTypes.NETWORK_ERROR);
    if (response?.code !== 0) return;
    clearTimeout(timer);
    timer = setTimeout(restart, RESTART_PAUSE_MS);
  });
  on("AUDIO_TRACK_SWITCHING", ({ name }) => {
    // A playlist repeats its renditions for each variant and each gateway.
    /** @type {Rendition[]} */
    const renditions = [...new Map(hls.allAudioTracks.map((/** @type {Rendition} */ it) => [it.name, it])).values()];
    const choose = (/** @type {number} */ index) =>
      hls.setAudioOption({ name: renditions[index].name, lang: renditions[index].lang });
    // A playlist does not give each rendition's codec.
    const offered = renditions.map((it) => tracks.audio.find((track) => track.name === it.name) ?? asTrack(it));
    choices.offerAudio(offered, renditions.findIndex((it) => it.name === name), choose);
  });
  on("SUBTITLE_TRACKS_UPDATED", ({ subtitleTracks }) => {
    const choose = (/** @type {number} */ index) => hls.subtitleTrack === index || (hls.subtitleTrack = index);
    choices.offerSubtitles(media, subtitleTracks.map(asTrack), { choose });
  });
  on("CUES_PARSED", ({ track, cues }) => {
    const isDefault = (/** @type {Rendition} */ it) => it.default;
    choices.addCues(track === "default" ? hls.subtitleTracks.findIndex(isDefault) : Number(track.match(/\d+$/)), cues);
  });
  hls.attachMedia(media);
  hls.loadSource(job.base + playlistPath(title));
}
