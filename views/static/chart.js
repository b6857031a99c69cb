// A line with its band over one axis, which pans and zooms: a profile, a sensor's series, or a node's history.

import { freshPen, oncePerFrame, showReadout } from "./dom.js";
import { handle } from "./gestures.js";
import { ACCENT, ALARM, circle, drawSymbol, INK, SOFT, strokeOnWhite, writeOnWhite } from "./symbols.js";
import { clamp, extent } from "./values.js";
import { ticks, timeTicks } from "./words.js";

const [RIGHT, TOP, BOTTOM] = [14, 10, 24];
const FEWEST = 6; // points in view, on average

/** @implements {Handling} */
export class Chart {
  /** @type {Curve} */
  #curve = { name: "", x: [], mean: [], timed: false, describe: () => [] };
  /** The shares of the whole axis at which the view starts and ends. */
  #window = [0, 1];
  #probe = -1;
  #left = 48;
  #redraw = oncePerFrame(() => this.#draw());

  /** @param {HTMLCanvasElement} canvas @param {HTMLElement} readout */
  constructor(canvas, readout) {
    this.canvas = canvas;
    this.readout = readout;
    handle(canvas, this);
    new ResizeObserver(this.#redraw).observe(canvas);
  }

  /** @param {Curve} curve */
  plot(curve) {
    if (curve.name !== this.#curve.name) [this.#window, this.#probe] = [[0, 1], -1];
    this.#curve = curve;
    this.#redraw();
  }

  /** @param {Point | null} at */
  point(at) {
    const [{ x }, across] = [this.#curve, this.#across()];
    const away = Array.from(x, (value) => (at ? Math.abs(across(value) - at[0]) : NaN));
    this.#probe = away.indexOf(extent(away)[0]);
    this.#redraw();
  }

  tap() {
    this.enter();
  }

  enter() {
    if (this.#probe >= 0) this.#curve.choose?.(this.#probe);
  }

  /** @param {Point} by @param {boolean} large */
  step([by], large) {
    const { x } = this.#curve;
    this.#probe = clamp(this.#probe < 0 ? x.length >> 1 : this.#probe + by * (large ? 10 : 1), 0, x.length - 1);
    const at = this.#across()(x[this.#probe]);
    this.pan([clamp(at, this.#left, this.#left + this.#width) - at || 0, 0]);
  }

  /** @param {Point} by */
  pan([by]) {
    const [from, to] = this.#window;
    this.#look(from - (by / this.#width) * (to - from), to - from);
  }

  /** @param {number} factor @param {Point} [at] */
  zoom(factor, at) {
    const [from, to] = this.#window;
    const fixed = at ? clamp((at[0] - this.#left) / this.#width, 0, 1) : 0.5;
    const length = clamp((to - from) / factor, FEWEST / this.#curve.x.length, 1);
    this.#look(from + fixed * (to - from - length), length);
  }

  showAll() {
    this.#look(0, 1);
  }

  /** Zooms to a place on the axis. @param {number} x */
  reveal(x) {
    this.#window = [0, 1];
    const [[low, high], length] = [this.#span(), clamp(FEWEST / this.#curve.x.length, 0.25, 1)];
    this.#look((x - low) / (high - low) - length / 2, length);
  }

  /** @param {number} from @param {number} length */
  #look(from, length) {
    const start = clamp(from, 0, 1 - length);
    this.#window = [start, start + length];
    this.#redraw();
  }

  get #width() {
    return this.canvas.clientWidth - this.#left - RIGHT;
  }

  #span() {
    const [low, high] = padded(extent(this.#curve.x, this.#curve.dots?.x ?? []), 0.01);
    return this.#window.map((share) => low + share * (high - low));
  }

  #across() {
    const [[from, to], left, width] = [this.#span(), this.#left, this.#width];
    return (/** @type {number} */ x) => left + ((x - from) / (to - from)) * width;
  }

  #range() {
    const [{ x, mean, band, dots, range }, [from, to]] = [this.#curve, this.#span()];
    /** @param {ArrayLike<number>} along @param {ArrayLike<number>} values */
    const seen = (along, values) => Array.from(values).filter((_, row) => along[row] >= from && along[row] <= to);
    const lines = [mean, ...(band ?? [])].map((values) => seen(x, values));
    const inView = extent(...lines, dots ? seen(dots.x, dots.y) : []);
    return padded(range ?? (inView[0] <= inView[1] ? inView : extent(mean, ...(band ?? []))), 0.06);
  }

  #draw() {
    const [pen, curve, floor] = [freshPen(this.canvas), this.#curve, this.canvas.clientHeight - BOTTOM];
    const [low, high] = this.#range();
    if (!(low < high)) return showReadout(this.readout, [0, 0], []);
    const up = (/** @type {number} */ value) => floor - ((value - low) / (high - low)) * (floor - TOP);
    this.#drawAxes(pen, ticks(low, high, floor / 45), up, floor);
    const across = this.#across();
    pen.beginPath();
    pen.rect(this.#left, 0, this.#width, floor);
    pen.clip();
    if (curve.ahead != null) {
      pen.fillStyle = "#f0a93a2b";
      pen.fillRect(across(curve.ahead), 0, this.#width * 1e4, floor);
    }
    pen.fillStyle = `${ALARM}2b`;
    for (const [start, end] of curve.spans ?? []) {
      pen.fillRect(across(start), 0, Math.max(across(end) - across(start), 2), floor);
    }
    drawCurve(pen, curve, across, up, floor);
    if (curve.now !== undefined) rule(pen, [across(curve.now), 0], [across(curve.now), floor], INK);
    if (curve.threshold !== undefined) rule(pen, [0, up(curve.threshold)], [1e4, up(curve.threshold)], ALARM);
    const probed = this.#probe >= 0 && this.#probe < curve.x.length;
    /** @type {Point} */
    const at = [across(curve.x[this.#probe]), up(curve.mean[this.#probe])];
    circle(pen, at, 4);
    strokeOnWhite(pen, INK, 1.5);
    showReadout(this.readout, [at[0], at[1] || floor], probed ? curve.describe(this.#probe) : []);
    this.canvas.dataset.drawn = "";
  }

  /** @param {Pen} pen @param {ReturnType<typeof ticks>} levels @param {(y: number) => number} up @param {number} floor */
  #drawAxes(pen, levels, up, floor) {
    this.#left = Math.max(40, ...levels.map(({ text }) => pen.measureText(text).width + 14));
    const [[from, to], across] = [this.#span(), this.#across()];
    pen.textAlign = "right";
    for (const { value, text } of levels) {
      rule(pen, [this.#left, up(value)], [this.#left + this.#width, up(value)], "#e8ebf0");
      writeOnWhite(pen, text, this.#left - 6, up(value) + 4, SOFT);
    }
    if (this.#curve.timed) writeOnWhite(pen, "UTC", 26, floor + 16, SOFT);
    pen.textAlign = "center";
    for (const { value, text } of (this.#curve.timed ? timeTicks : ticks)(from, to, this.#width / 100)) {
      rule(pen, [across(value), floor], [across(value), floor + 4], SOFT);
      const half = pen.measureText(text).width / 2;
      const fits = across(value) - half > 30 && across(value) + half < this.canvas.clientWidth;
      if (fits) writeOnWhite(pen, text, across(value), floor + 16, SOFT);
    }
  }
}

/** @param {Point} range @param {number} share */
function padded([low, high], share) {
  const margin = (high - low) * share || Math.abs(high) * 1e-9 || 1;
  return [low - margin, high + margin];
}

/** @param {Pen} pen @param {Point} from @param {Point} to @param {string} colour */
function rule(pen, from, to, colour) {
  pen.beginPath();
  pen.moveTo(...from);
  pen.lineTo(...to);
  pen.strokeStyle = colour;
  pen.lineWidth = 1;
  pen.stroke();
}

/** The rows of each run of values between gaps. @param {ArrayLike<number>} values */
function unbroken(values) {
  /** @type {number[][]} */
  const runs = [[]];
  for (let row = 0; row < values.length; row++) {
    if (Number.isNaN(values[row])) runs.push([]);
    else runs[runs.length - 1].push(row);
  }
  return runs.filter((rows) => rows.length);
}

/** @param {Pen} pen @param {Curve} curve @param {(x: number) => number} across @param {(y: number) => number} up
 * @param {number} floor */
function drawCurve(pen, { x, mean, band, dots }, across, up, floor) {
  const perPixel = x.length / (across(x[x.length - 1]) - across(x[0]));
  for (const rows of unbroken(mean)) {
    if (band) {
      pen.beginPath();
      for (const row of rows) pen.lineTo(across(x[row]), up(band[0][row]));
      for (const row of rows.toReversed()) pen.lineTo(across(x[row]), up(band[1][row]));
      pen.fillStyle = `${ACCENT}30`;
      pen.fill();
    }
    pen.beginPath();
    for (const row of rows) pen.lineTo(across(x[row]), up(mean[row]));
    if (rows.length === 1) circle(pen, [across(x[rows[0]]), up(mean[rows[0]])], 1);
    pen.strokeStyle = ACCENT;
    pen.lineWidth = perPixel > 1 ? 0.8 : 2;
    pen.stroke();
  }
  for (let row = 0; dots && row < dots.x.length; row++) {
    const state = dots.state?.[row];
    /** @type {Point} */
    const at = [across(dots.x[row]), state && Number.isNaN(dots.y[row]) ? floor - 9 : up(dots.y[row])];
    if (state || (state === 0 && dots.x.length <= 300)) {
      drawSymbol(pen, at, state, 4.5, "white");
    } else {
      circle(pen, at, perPixel > 0.3 ? 1 : 2.2);
      pen.fillStyle = INK;
      pen.fill();
    }
  }
}
