// Paints the chosen layer of the field, and finds the place under a pixel.

import { make, penOf } from "./dom.js";
import { clamp, colourAt, estimateAt, layerValue, palette, shareOf, strength } from "./values.js";

/** @typedef {import("./view.js").View} View */

const STRIPE = 90; // its grey
const sheet = make("canvas");

/** How strong the stripes are. @param {number} known */
const stripe = (known) => Math.min(2 * (1 - known), 1);

/** @param {Spacing} cells @param {number} value */
const cellOf = ({ first, step }, value) => (value - first) / step;

/** For each place of the chosen step and level: its share of the colour scale, and how well it is known.
 * What is not known fades. But a pale chance would look safe, so there it is striped.
 * @param {Scene} scene @param {Choice} choice */
export function shade(scene, choice) {
  const { grid, dots, field } = scene;
  const size = grid ? grid.x.size * grid.y.size : field.size;
  const [share, known] = [new Float32Array(size), new Float32Array(size)];
  const toShare = shareOf(scene, choice.layer);
  for (let cell = 0; cell < size; cell++) {
    const estimate = estimateAt(scene, choice.step, grid ? choice.level * size + cell : cell);
    const here = !dots?.level || dots.level[cell] === choice.level;
    share[cell] = here ? clamp(toShare(layerValue(scene, choice, estimate)), 0, 1) : NaN;
    known[cell] = choice.fade && choice.layer !== "std" ? strength(scene, estimate.levelStd) : 1;
  }
  const cyclic = scene.scale.kind === "angle" && choice.layer === "mean";
  const colours = palette(scene.shading.ramps[choice.layer]);
  return { share, known, cyclic, colours, opacity: choice.opacity, striped: choice.layer === "chance" };
}

/** @typedef {ReturnType<typeof shade>} Shades */

/** For each pixel along one axis: the cell that it is in or -1, the neighbour toward it, and that one's weight.
 * @param {Spacing} cells @param {number} pixels @param {(pixel: number) => number} placeOf */
function sample(cells, pixels, placeOf) {
  const [own, next, weight] = [new Int32Array(pixels), new Int32Array(pixels), new Float32Array(pixels)];
  for (let pixel = 0; pixel < pixels; pixel++) {
    const exact = cellOf(cells, placeOf(pixel + 0.5));
    const cell = Math.round(exact);
    own[pixel] = cell >= 0 && cell < cells.size ? cell : -1;
    next[pixel] = clamp(cell + Math.sign(exact - cell), 0, cells.size - 1);
    weight[pixel] = Math.abs(exact - cell);
  }
  return { own, next, weight };
}

/** Blends between the centres of cells. Holes keep their edges.
 * @param {Pen} pen @param {View} view @param {NonNullable<Scene["grid"]>} grid @param {Shades} shades */
export function paintGrid(pen, view, grid, { share, known, cyclic, colours, opacity, striped }) {
  const [width, height] = view.size;
  const columns = sample(grid.x, width, (left) => view.place([left, 0])[0]);
  const rows = sample(grid.y, height, (top) => view.place([0, top])[1]);
  const image = new ImageData(width, height);
  const pixels = image.data;
  /** @param {Float32Array} values @param {number} cell @param {number} own */
  const rise = (values, cell, own) => {
    const difference = values[cell] - own || 0;
    return cyclic && values === share ? difference - Math.round(difference) : difference;
  };
  for (let top = 0; top < height; top++) {
    if (rows.own[top] < 0) continue;
    const [row, nextRow, v] = [rows.own[top] * grid.x.size, rows.next[top] * grid.x.size, rows.weight[top]];
    for (let left = 0; left < width; left++) {
      const column = columns.own[left];
      if (column < 0 || Number.isNaN(share[row + column])) continue;
      const next = columns.next[left];
      const u = columns.weight[left];
      /** @param {Float32Array} values */
      const blend = (values) => {
        const own = values[row + column];
        const sideways = (1 - v) * rise(values, row + next, own) + v * rise(values, nextRow + next, own);
        return own + u * sideways + (1 - u) * v * rise(values, nextRow + column, own);
      };
      const colour = 3 * Math.round(255 * (cyclic ? (blend(share) + 1) % 1 : blend(share)));
      const at = 4 * (top * width + left);
      const grey = striped && (left + top) % 10 < 4 ? stripe(blend(known)) : 0;
      for (let channel = 0; channel < 3; channel++) {
        pixels[at + channel] = colours[colour + channel] * (1 - grey) + STRIPE * grey;
      }
      pixels[at + 3] = 255 * opacity * (striped ? 1 : blend(known));
    }
  }
  [sheet.width, sheet.height] = view.size;
  penOf(sheet).putImageData(image, 0, 0);
  pen.drawImage(sheet, 0, 0);
}

/** @param {Pen} pen @param {View} view @param {Places} dots @param {Shades} shades */
export function paintDots(pen, view, dots, { share, known, colours, opacity, striped }) {
  const shown = [...share.keys()].filter((dot) => share[dot] >= 0 && view.holds(view.pixel(dots.x[dot], dots.y[dot])));
  const side = clamp(0.5 * Math.sqrt((view.size[0] * view.size[1]) / shown.length), 2, 20);
  for (const dot of shown) {
    const [left, top] = view.pixel(dots.x[dot], dots.y[dot]);
    pen.globalAlpha = opacity * (striped ? 1 : known[dot]);
    pen.fillStyle = colourAt(colours, share[dot]);
    pen.fillRect(left - side / 2, top - side / 2, side, side);
    if (!striped) continue;
    pen.globalAlpha = opacity * stripe(known[dot]);
    pen.fillStyle = `rgb(${STRIPE} ${STRIPE} ${STRIPE})`;
    pen.fillRect(left - side / 2, top - side / 5, side, side / 2.5);
  }
  pen.globalAlpha = 1;
}

/** The row of the nearest of the places that count, within so many pixels; or -1.
 * @param {View} view @param {Places | Lines} places @param {(row: number) => boolean} counts @param {Point} at
 * @param {number} radius */
export function nearest(view, { x, y }, counts, [left, top], radius) {
  let [best, least] = [-1, radius];
  for (let row = 0; row < x.length; row++) {
    if (Math.abs(view.across(x[row]) - left) > least || !counts(row)) continue;
    const [across, down] = view.pixel(x[row], y[row]);
    const away = Math.hypot(across - left, down - top);
    if (away <= least) [best, least] = [row, away];
  }
  return best;
}

/** The place of the field under a pixel, with its coordinates.
 * @param {View} view @param {Scene} scene @param {Choice} choice @param {Shades} shades @param {Point} at */
export function locate(view, { grid, dots, heights }, { level }, { share }, at) {
  if (dots) {
    const place = nearest(view, dots, (dot) => share[dot] >= 0, at, 16);
    const coordinates = [dots.x[place], dots.y[place], ...(dots.z ? [dots.z[place]] : [])];
    return place < 0 ? null : { place, coordinates };
  }
  if (!grid) return null;
  const axes = [grid.x, grid.y];
  const cells = view.place(at).map((value, axis) => Math.round(cellOf(axes[axis], value)));
  const cell = cells[1] * grid.x.size + cells[0];
  if (cells.some((index, axis) => index < 0 || index >= axes[axis].size) || Number.isNaN(share[cell])) return null;
  const coordinates = cells.map((index, axis) => axes[axis].first + index * axes[axis].step);
  return { place: level * share.length + cell, coordinates: [...coordinates, ...heights.slice(level, level + 1)] };
}
