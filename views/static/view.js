// Which part of the plane is on the screen. East is to the right and north is up.

import { clamp, extent } from "./values.js";

const RADIAN = Math.PI / 180;
const MARGIN = 30; // pixels

/** Web Mercator's northing, in degrees of longitude. @param {number} lat */
export const mercator = (lat) => Math.asinh(Math.tan(clamp(lat, -85.05, 85.05) * RADIAN)) / RADIAN;

export class View {
  /** @type {Point} */
  size = [1, 1];
  #zoom = 1;
  /** The middle of the screen, as shares of the whole from its middle. */
  #shift = [0, 0];
  #middle = [0, 0];
  #whole = [1, 1];
  /** Pixels for a unit of easting and of northing. */
  #scale = [1, 1];
  #aspect = 1;
  #tiled = false;
  /** For each axis, the shifts between which there is something to see. */
  #ends = [
    [-0.5, 0.5],
    [-0.5, 0.5],
  ];

  /** @param {Scene} scene */
  cover({ grid, dots, sensors, background, axes, areas, tracks }) {
    this.#tiled = background.tiles !== null;
    const [x, y] = /** @type {const} */ (["x", "y"]).map((axis, at) => {
      const cells = grid?.[axis];
      const edges = cells ? [-0.5, cells.size - 0.5].map((cell) => cells.first + cell * cells.step) : [];
      const corners = background.corners.map((corner) => corner[at]);
      const field = extent(edges, dots?.[axis] ?? [], corners);
      const all = extent(field, sensors[axis], areas?.outlines[axis] ?? [], tracks?.lines[axis] ?? []);
      // A map of a small part of a large network opens on that part.
      return field[1] - field[0] > 0 && all[1] - all[0] > 3 * (field[1] - field[0]) ? field : all;
    });
    const [south, north] = y.map((lat) => this.northing(lat));
    const fallback = x[1] - x[0] || north - south || 1;
    this.#middle = [(x[0] + x[1]) / 2, (south + north) / 2];
    this.#whole = [x[1] - x[0] || fallback, north - south || fallback];
    const places = [extent(x, sensors.x), extent(y, sensors.y).map((lat) => this.northing(lat))];
    this.#ends = places.map((ends, axis) => ends.map((end) => (end - this.#middle[axis]) / this.#whole[axis]));
    this.#aspect = axes[0] === "lon" && !this.#tiled ? 1 / Math.max(Math.cos(this.#middle[1] * RADIAN), 0.01) : 1;
  }

  /** @param {Point} size */
  resize(size) {
    this.size = size;
    const [across, up] = size.map((pixels, axis) => Math.max(pixels - 2 * MARGIN, 1) / this.#whole[axis]);
    const shape = (this.#whole[1] * this.#aspect) / this.#whole[0];
    const even = Math.min(across, up / this.#aspect);
    const strip = !this.#tiled && (shape < 1 / 12 || shape > 12); // too thin to see unless it is stretched
    this.#scale = (strip ? [across, up] : [even, even * this.#aspect]).map((scale) => scale * this.#zoom);
  }

  /** @param {number} y */
  northing(y) {
    return this.#tiled ? mercator(y) : y;
  }

  /** @param {number} axis */
  #centre(axis) {
    return this.#middle[axis] + this.#shift[axis] * this.#whole[axis];
  }

  /** @param {number} x */
  across(x) {
    return this.size[0] / 2 + (x - this.#centre(0)) * this.#scale[0];
  }

  /** @param {number} northing */
  downTo(northing) {
    return this.size[1] / 2 - (northing - this.#centre(1)) * this.#scale[1];
  }

  /** @param {number} x @param {number} y @returns {Point} */
  pixel(x, y) {
    return [this.across(x), this.downTo(this.northing(y))];
  }

  /** @param {Point} pixel @returns {Point} */
  place([left, top]) {
    const northing = this.#centre(1) - (top - this.size[1] / 2) / this.#scale[1];
    const y = this.#tiled ? Math.atan(Math.sinh(northing * RADIAN)) / RADIAN : northing;
    return [this.#centre(0) + (left - this.size[0] / 2) / this.#scale[0], y];
  }

  /** @param {Point} pixel */
  holds([left, top]) {
    return left > -10 && top > -10 && left < this.size[0] + 10 && top < this.size[1] + 10;
  }

  /** The middle of the screen stays on the map, so that the map cannot be lost.
   * @param {Point} by pixels */
  pan([right, down]) {
    this.#shift = [-right, down].map((by, axis) => {
      const [low, high] = this.#ends[axis];
      return clamp(this.#shift[axis] + by / this.#scale[axis] / this.#whole[axis], low, high);
    });
  }

  /** Zooms in on a place, which comes as near the middle as it can with the screen still full of map.
   * @param {number} x @param {number} y @param {number} zoom */
  focus(x, y, zoom) {
    this.#zoom = zoom;
    this.resize(this.size);
    this.#shift = [x, this.northing(y)].map((place, axis) => {
      const [low, high] = this.#ends[axis];
      const half = Math.min((this.size[axis] / 2 - MARGIN) / this.#scale[axis] / this.#whole[axis], (high - low) / 2);
      return clamp((place - this.#middle[axis]) / this.#whole[axis], low + half, high - half);
    });
  }

  /** @param {number} factor @param {Point} fixed the pixel that stays where it is */
  zoom(factor, fixed) {
    const before = this.#zoom;
    this.#zoom = clamp(before * factor, 0.25, 1e5);
    this.resize(this.size);
    const [right, down] = fixed.map((pixel, axis) => (pixel - this.size[axis] / 2) * (1 - this.#zoom / before));
    this.pan([right, down]);
  }

  showAll() {
    this.#zoom = 1;
    this.#shift = [0, 0];
  }
}
