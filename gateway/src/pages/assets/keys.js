// The keys that work wherever the focus is, unless the control that has it needs them.

/** @typedef {{media: () => HTMLMediaElement, step: (by: number) => void, cycleSubtitles: () => void}} Controls */

/** @type {[string, string][]} */
export const KEY_HELP = [
  ["Space or K", "Play or pause"],
  ["← and →", "5 seconds back or on"],
  ["J and L", "30 seconds back or on"],
  ["M", "Mute"],
  ["F", "Full screen"],
  ["C", "Change the subtitles"],
  ["P and N", "The previous or the next title"],
];

/** @param {Controls} controls */
export function listenToKeys({ media, step, cycleSubtitles }) {
  const toggle = () => (media().paused ? media().play().catch(() => {}) : media().pause());
  const skip = (/** @type {number} */ seconds) => () => (media().currentTime += seconds);
  /** @type {Record<string, () => unknown>} */
  const actions = {
    " ": toggle,
    k: toggle,
    arrowleft: skip(-5),
    arrowright: skip(5),
    j: skip(-30),
    l: skip(30),
    m: () => (media().muted = !media().muted),
    f: () => (document.fullscreenElement ? document.exitFullscreen() : media().requestFullscreen?.())?.catch(() => {}),
    c: cycleSubtitles,
    p: () => step(-1),
    n: () => step(1),
  };
  addEventListener("keydown", (event) => {
    const { key, target, altKey, ctrlKey, metaKey } = event;
    // The player's own controls use the space and the arrows, and a menu uses letters too.
    const users = key.length === 1 && key !== " " ? "select" : "select, button, input, summary, video, audio";
    const action = actions[key.toLowerCase()];
    if (!action || altKey || ctrlKey || metaKey || (target instanceof Element && target.closest(users))) return;
    event.preventDefault();
    action();
  });
}
