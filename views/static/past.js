// The live page's way into the past: a slider, and a box for an exact time.

import { byId, input } from "./dom.js";
import { clamp } from "./values.js";
import { moment } from "./words.js";

const NOTCHES = 200;

export class PastControls {
  /** The time that the viewer has chosen, or null for the present. @type {number | null} */
  time = null;
  /** Of each notch, from the present back. They hold still while the past is shown. @type {number[]} */
  #times = [];

  /** @param {() => void} changed */
  constructor(changed) {
    this.changed = changed;
    byId("now").onclick = () => this.choose(null);
    byId("past").oninput = () => {
      const back = -input("past").valueAsNumber;
      this.choose(back ? this.#times[back] : null);
    };
    // A narrow page shows the box only as a button.
    byId("past-time").onclick = () =>
      getComputedStyle(byId("past-time")).opacity === "0" && input("past-time").showPicker();
    byId("past-time").onchange = () => {
      const typed = input("past-time").valueAsNumber / 1000;
      if (!Number.isNaN(typed)) this.choose(typed);
    };
  }

  /** The node's time when the viewer left the present. */
  get latest() {
    return this.#times[0];
  }

  /** Near the present a notch is one estimate. Further back it is more, so that one slider spans a month.
   * @param {Status} status */
  offer({ kept, every }) {
    byId("past-row").hidden = !kept;
    if (!kept || this.time !== null) return;
    const [first, last] = kept;
    const count = Math.min(Math.ceil((last - first) / every), NOTCHES);
    const rest = Math.max(last - first - count * every, 0);
    const ago = (/** @type {number} */ notch) => notch && notch * every + rest * (notch / count) ** 4;
    this.#times = Array.from({ length: count + 1 }, (_, notch) => Math.max(last - ago(notch), first));
    input("past").min = String(-count);
    this.#label();
  }

  /** @param {number | null} time */
  choose(time) {
    const times = this.#times;
    if (times.length < 2) return;
    const chosen = time === null || time > times[0] ? null : clamp(time, times[times.length - 1], times[0]);
    this.time = chosen;
    input("past").valueAsNumber =
      chosen === null
        ? 0
        : -Math.max(
            times.findIndex((notch) => notch <= chosen),
            1,
          );
    this.#label();
    this.changed();
  }

  #label() {
    const time = this.time ?? this.#times[0];
    input("now").disabled = this.time === null;
    byId("past").setAttribute("aria-valuetext", this.time === null ? "Now" : moment(time));
    if (document.activeElement !== byId("past-time")) input("past-time").valueAsNumber = Math.floor(time / 60) * 60_000;
  }
}
