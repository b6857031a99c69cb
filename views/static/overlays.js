// What lies on the map beside the sensors: areas with their means, tracks, and advice on where to put sensors.

import { ACCENT, ALARM, circle, INK, strokeOnWhite, writeOnWhite } from "./symbols.js";
import { areaEstimate, clamp, colourAt, layerValue, palette, shareOf } from "./values.js";
import { number, percent } from "./words.js";

/** @typedef {import("./view.js").View} View */

const ROOM = 26; // pixels across, from which an area has its value written in it

/** A path for each owner of the lines. With `counts`, only the moves to those corners are drawn.
 * @param {View} view @param {Lines} lines @param {(corner: number) => boolean} counts */
function pathsOf(view, { x, y, line, owner }, counts = () => true) {
  /** @type {Map<number, Path2D>} */
  const paths = new Map();
  for (let corner = 0; corner < x.length; corner++) {
    if (!counts(corner)) continue;
    const path = paths.get(owner[corner]) ?? new Path2D();
    paths.set(owner[corner], path);
    const from = line[corner - 1] === line[corner] ? corner - 1 : corner;
    if (from === corner || !counts(from)) path.moveTo(...view.pixel(x[from], y[from]));
    path.lineTo(...view.pixel(x[corner], y[corner]));
  }
  return paths;
}

/** @param {Iterable<Path2D>} paths */
function joined(paths) {
  const all = new Path2D();
  for (const path of paths) all.addPath(path);
  return all;
}

/** Gives each area's path, for `areaAt`.
 * @param {Pen} pen @param {View} view @param {Scene} scene @param {Choice} choice */
export function drawAreas(pen, view, scene, choice) {
  const paths = scene.areas && choice.areas ? pathsOf(view, scene.areas.outlines) : new Map();
  const [colours, share] = [palette(scene.shading.ramps[choice.layer]), shareOf(scene, choice.layer)];
  pen.globalAlpha = choice.opacity;
  for (const [area, path] of choice.filled ? paths : []) {
    const value = layerValue(scene, choice, areaEstimate(scene, choice.step, area));
    pen.fillStyle = Number.isNaN(value) ? "white" : colourAt(colours, share(value));
    pen.fill(path, "evenodd");
  }
  pen.globalAlpha = 1;
  strokeOnWhite(pen, INK, paths.size > 300 ? 0.4 : 1.1, joined(paths.values()));
  return paths;
}

/** The last of those that hold the pixel, which is the one on top; or -1.
 * @param {Pen} pen @param {Map<number, Path2D>} paths @param {Point} at */
export function areaAt(pen, paths, at) {
  const { x, y } = pen.getTransform().transformPoint({ x: at[0], y: at[1] });
  return [...paths].findLast(([, path]) => pen.isPointInPath(path, x, y, "evenodd"))?.[0] ?? -1;
}

/** The chosen layer's value, in each area that has room for it; and above it the name, if that fits too.
 * @param {Pen} pen @param {View} view @param {Scene} scene @param {Choice} choice */
export function labelAreas(pen, view, scene, choice) {
  if (!scene.areas || !choice.areas) return;
  const { names, x, y, width } = scene.areas;
  pen.save();
  pen.textAlign = "center";
  pen.font = `650 ${pen.font}`;
  for (const [area, name] of names.entries()) {
    const [[left, top], room] = [view.pixel(x[area], y[area]), view.across(width[area]) - view.across(0)];
    const value = layerValue(scene, choice, areaEstimate(scene, choice.step, area));
    if (room < ROOM || !view.holds([left, top]) || Number.isNaN(value)) continue;
    const fine = choice.layer === "mean" ? (scene.shading.high - scene.shading.low) / 10 : Infinity;
    const named = pen.measureText(name).width < room;
    if (named) writeOnWhite(pen, name, left, top - 3);
    writeOnWhite(
      pen,
      choice.layer === "chance" ? percent(value) : number(value, fine, 3),
      left,
      top + (named ? 11 : 4),
    );
  }
  pen.restore();
}

/** All are faint, so that the field shows through. The chosen step's stretches and the picked sensor's are bold.
 * @param {Pen} pen @param {View} view @param {NonNullable<Scene["tracks"]>} tracks @param {Choice} choice */
export function drawTracks(pen, view, { lines, step }, choice) {
  const paths = pathsOf(view, lines);
  pen.save();
  pen.lineCap = "round";
  pen.globalAlpha = clamp(60 / Math.sqrt(lines.x.length), 0.3, 0.6);
  strokeOnWhite(pen, INK, 0.7, joined(paths.values()));
  pen.globalAlpha = 1;
  const now = pathsOf(view, lines, (corner) => step[corner] === choice.step);
  strokeOnWhite(pen, INK, 1.4, joined(now.values()));
  const picked = paths.get(choice.picked);
  if (picked) strokeOnWhite(pen, ACCENT, 1.4, picked);
  pen.restore();
}

/** Where the sensors are in a step. One that moves is nowhere while it has no reading. On a map with no steps its
 * track stands for it, unless it is troubled.
 * @param {Scene} scene @param {number} step @returns {Places} */
export function placesAt({ sensors, tracks, times }, step) {
  if (!tracks) return sensors;
  const [x, y] = [sensors.x.slice(), sensors.y.slice()];
  tracks.moving.forEach((row, at, { length }) => {
    if (times.length) [x[row], y[row]] = [tracks.x[step * length + at], tracks.y[step * length + at]];
    else if (!sensors.worst[row]) x[row] = y[row] = NaN;
  });
  return { ...sensors, x, y };
}

/** Each place bears its rank: in a disc for a new sensor, and beside a ring for one to spare.
 * @param {Pen} pen @param {View} view @param {Scene} scene @param {Advice} advice */
export function drawAdvice(pen, view, { axes, sensors }, { steps }) {
  pen.save();
  pen.textAlign = "center";
  pen.font = `650 ${pen.font}`;
  for (const step of steps.toReversed()) {
    const [x, y] = axes.map((axis) => Number(step[axis]));
    const turns = axes[0] === "lon" ? Math.round((x - sensors.x[0]) / 360) : 0;
    const [left, top] = view.pixel(x - 360 * turns, y);
    circle(pen, [left, top], 10);
    if (step.action === "add") {
      strokeOnWhite(pen, ACCENT, 2);
      pen.fillStyle = ACCENT;
      pen.fill();
      pen.fillStyle = "white";
      pen.fillText(String(step.rank), left, top + 4);
    } else {
      pen.setLineDash([3, 3]);
      strokeOnWhite(pen, ALARM, 2);
      pen.setLineDash([]);
      writeOnWhite(pen, `−${step.rank}`, left, top - 15, ALARM);
    }
  }
  pen.restore();
}
