// What stands on the map: sensors with their readings, radio links, and the coordinates along its edges.

import { statesAt } from "./sensors.js";
import { ALARM, circle, drawSymbol, INK, SOFT, strokeOnWhite, writeOnWhite } from "./symbols.js";
import { clamp, colourAt, palette, shareOf } from "./values.js";
import { longitude, number, ticks } from "./words.js";

/** @typedef {import("./view.js").View} View */

const MOST_SYMBOLS = 2_500; // in view. More would hide the field, so they become specks.
const MOST_LABELS = 70;

/** @param {Pen} pen @param {View} view @param {Scene} scene @param {Choice} choice
 * @param {Places} places those of the chosen step */
export function drawSensors(pen, view, scene, choice, { x, y, level }) {
  const [{ reading, reference }, state] = [scene.sensors, statesAt(scene, choice.step)];
  const pixel = (/** @type {number} */ row) => view.pixel(x[row], y[row]);
  const shown = [...x.keys()].filter((row) => (!level || level[row] === choice.level) && view.holds(pixel(row)));
  const crowded = shown.length > MOST_SYMBOLS;
  const radius = clamp(0.075 * Math.sqrt((view.size[0] * view.size[1]) / shown.length), 2.6, 6.5);
  const [colours, share] = [palette(scene.shading.ramps.mean), shareOf(scene, "mean")];
  const value = (/** @type {number} */ row) => reading[choice.step * x.length + row];
  if (crowded) drawSpecks(pen, shown.map(pixel));
  const troubled = shown.filter((row) => state[row]).slice(0, MOST_SYMBOLS);
  const trusted = shown.filter((row) => !state[row] && reference[row]).slice(0, MOST_SYMBOLS);
  const others = crowded ? [] : shown.filter((row) => !state[row] && !reference[row]);
  for (const row of [...others, ...trusted, ...troubled]) {
    const filled = choice.layer === "mean" && !Number.isNaN(value(row));
    const [fill, size] = [
      filled ? colourAt(colours, share(value(row))) : "white",
      reference[row] ? 1 + radius : radius,
    ];
    drawSymbol(pen, pixel(row), state[row], size, fill, reference[row] > 0);
  }
  if (shown.includes(choice.picked)) {
    circle(pen, pixel(choice.picked), radius + 9);
    strokeOnWhite(pen, INK, 2);
  }
  if (shown.length > MOST_LABELS * Math.min(view.size[0] / 900, 1)) return;
  const fine = (scene.shading.high - scene.shading.low) / 10;
  const read = [...new Set([...troubled, ...trusted, ...shown])].filter((row) => !Number.isNaN(value(row)));
  drawLabels(
    pen,
    view.size[0],
    read.map((row) => [number(value(row), fine, 3), pixel(row), radius * (state[row] ? 2 : 1.3) + 3]),
  );
}

/** At most one in each few pixels, and the fainter the more there are.
 * @param {Pen} pen @param {Point[]} pixels */
function drawSpecks(pen, pixels) {
  const patches = new Map(pixels.map((at) => [Math.floor(at[0] / 3) * 1e4 + Math.floor(at[1] / 3), at]));
  pen.globalAlpha = clamp(4000 / patches.size, 0.14, 0.8);
  for (const [colour, side] of /** @type {const} */ ([
    ["white", 2.8],
    [INK, 1.6],
  ])) {
    pen.fillStyle = colour;
    if (colour === "white" && patches.size > 10_000) continue;
    for (const [left, top] of patches.values()) pen.fillRect(left - side / 2, top - side / 2, side, side);
  }
  pen.globalAlpha = 1;
}

/** Leaves out each label that would cover an earlier one. At the edge, one stands to the left of its sensor.
 * @param {Pen} pen @param {number} edge
 * @param {[string, Point, number][]} labels each with its sensor's pixel and its distance from it */
function drawLabels(pen, edge, labels) {
  /** @type {Point[]} */
  const taken = [];
  pen.textAlign = "left";
  for (const [text, [left, top], gap] of labels) {
    const width = pen.measureText(text).width + 6;
    const start = left + gap + width > edge ? left - gap - width : left + gap;
    if (taken.some(([x, y]) => Math.abs(x - start) < width + gap && Math.abs(y - top) < 15)) continue;
    taken.push([start, top]);
    pen.beginPath();
    pen.roundRect(start, top - 7.5, width, 15, 4);
    pen.fillStyle = "#fffc";
    pen.fill();
    pen.fillStyle = INK;
    pen.fillText(text, start + 3, top + 4);
  }
}

/** An agent stands amid its sensors. A link to one that was not reached is dashed.
 * @param {Pen} pen @param {View} view @param {NonNullable<Scene["links"]>} links */
export function drawLinks(pen, view, { x, y, lost, ends }) {
  for (const broken of [false, true]) {
    pen.beginPath();
    for (let end = 0; end < ends.length; end += 2) {
      const [a, b] = [ends[end], ends[end + 1]];
      if (Boolean(lost[a] || lost[b]) !== broken) continue;
      pen.moveTo(...view.pixel(x[a], y[a]));
      pen.lineTo(...view.pixel(x[b], y[b]));
    }
    pen.setLineDash(broken ? [5, 5] : []);
    strokeOnWhite(pen, broken ? ALARM : INK, ends.length > 200 ? 0.5 : 1.3);
  }
  pen.setLineDash([]);
  for (let agent = 0; x.length <= 100 && agent < x.length; agent++) {
    const [left, top] = view.pixel(x[agent], y[agent]);
    pen.fillStyle = lost[agent] ? ALARM : INK;
    pen.fillRect(left - 4, top - 4, 8, 8);
  }
}

/** @param {Pen} pen @param {View} view @param {Scene} scene */
export function drawCoordinates(pen, view, { axes }) {
  const [width, height] = view.size;
  const [[west, south], [east, north]] = [view.place([40, height - 30]), view.place([width - 30, 14])];
  const degrees = axes[0] === "lon" ? "°" : "";
  pen.textAlign = "center";
  for (const { value, text } of ticks(west, east, Math.max(width / 130, 4))) {
    const label = degrees ? number(longitude(value), (east - west) / 100) : text;
    writeOnWhite(pen, label + degrees, view.across(value), height - 8, SOFT);
    pen.fillRect(view.across(value) - 0.5, height - 4, 1, 4);
  }
  pen.textAlign = "left";
  for (const { value, text } of ticks(south, north, height / 100)) {
    if (degrees && Math.abs(value) > 90) continue;
    const top = view.pixel(0, value)[1];
    writeOnWhite(pen, text + degrees, 7, top + 4, SOFT);
    pen.fillRect(0, top - 0.5, 4, 1);
  }
}
