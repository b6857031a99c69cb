// The map: draws its layers in order, and answers the pointer.

import { drawPlan, drawTiles } from "./background.js";
import { freshPen, isPrinting, make, oncePerFrame, showReadout } from "./dom.js";
import { locate, nearest, paintDots, paintGrid, shade } from "./field.js";
import { handle } from "./gestures.js";
import { drawCoordinates, drawLinks, drawSensors } from "./marks.js";
import { areaAt, drawAdvice, drawAreas, drawTracks, labelAreas, placesAt } from "./overlays.js";
import { describeSensor } from "./sensors.js";
import { circle, INK, strokeOnWhite } from "./symbols.js";
import { clamp, estimateAt } from "./values.js";
import { View } from "./view.js";
import { describeArea, describeEstimate, describePlace } from "./words.js";

/** @implements {Display} */
export class FieldMap {
  #view = new View();
  /** All but the probe, which moves far more often than the rest. */
  #layers = make("canvas");
  #changed = true;
  /** @type {{ scene: Scene, choice: Choice, shades: import("./field.js").Shades, places: Places } | null} */
  #shown = null;
  /** Of the areas, as they were last drawn. @type {Map<number, Path2D>} */
  #outlines = new Map();
  /** @type {Point | null} */
  #probe = null;
  #redraw = oncePerFrame(() => this.#draw());
  #repaint = () => {
    this.#changed = true;
    this.#redraw();
  };

  /** @param {HTMLCanvasElement} canvas @param {HTMLElement} readout @param {(sensor: number) => void} pick */
  constructor(canvas, readout, pick) {
    this.canvas = canvas;
    this.readout = readout;
    this.pick = pick;
    handle(canvas, this);
    new ResizeObserver(() => this.point(null)).observe(canvas);
  }

  /** @param {Scene} scene @param {Choice} choice */
  show(scene, choice) {
    if (scene !== this.#shown?.scene) this.#view.cover(scene);
    this.#shown = { scene, choice, shades: shade(scene, choice), places: placesAt(scene, choice.step) };
    this.#repaint();
  }

  /** @param {Point | null} at */
  point(at) {
    this.#probe = at;
    this.#redraw();
  }

  /** A finger covers much, so its probe goes to the sensor that it picks.
   * @param {Point} at @param {boolean} byFinger */
  tap(at, byFinger) {
    const radius = byFinger ? 20 : 10;
    const sensor = this.#sensorAt(at, radius);
    if (byFinger && sensor >= 0) this.point(this.#pixelOf(sensor));
    this.pick(sensor < 0 ? this.#trackAt(at, radius) : sensor);
  }

  enter() {
    this.pick(this.#sensorAt(this.#probe ?? this.#middle, Infinity));
  }

  /** Moves the probe, and the map once the probe is at its edge.
   * @param {Point} by @param {boolean} large */
  step(by, large) {
    const wanted = this.#probe?.map((pixel, axis) => pixel + by[axis] * (large ? 80 : 10)) ?? this.#middle;
    const [left, top] = wanted.map((pixel, axis) => clamp(pixel, 20, this.#view.size[axis] - 20));
    this.pan([left - wanted[0], top - wanted[1]]);
    this.point([left, top]);
  }

  /** @param {Point} by */
  pan(by) {
    this.#view.pan(by);
    this.#repaint();
  }

  /** @param {number} factor @param {Point} at */
  zoom(factor, at = this.#probe ?? this.#middle) {
    this.#view.zoom(factor, at);
    this.#repaint();
  }

  showAll() {
    this.#view.showAll();
    this.#repaint();
  }

  /** Zooms until a few dozen sensors are in view. @param {number} sensor */
  reveal(sensor) {
    if (!this.#shown) return;
    const { scene, places } = this.#shown;
    const { x, y } = Number.isNaN(places.x[sensor]) ? scene.sensors : places;
    this.#view.focus(x[sensor], y[sensor], Math.max(Math.sqrt(x.length / 30), 2));
    this.#probe = this.#view.pixel(x[sensor], y[sensor]);
    this.#repaint();
  }

  /** @param {number} sensor @returns {Point} */
  #pixelOf(sensor) {
    const { x, y } = this.#shown?.places ?? { x: [], y: [] };
    return this.#view.pixel(x[sensor], y[sensor]);
  }

  /** @returns {Point} */
  get #middle() {
    return [this.#view.size[0] / 2, this.#view.size[1] / 2];
  }

  /** @param {Point} at @param {number} radius */
  #sensorAt(at, radius) {
    if (!this.#shown?.choice.sensors) return -1;
    const [{ places }, { level }] = [this.#shown, this.#shown.choice];
    return nearest(this.#view, places, (row) => !places.level || places.level[row] === level, at, radius);
  }

  /** The sensor whose track is there, or -1. @param {Point} at @param {number} radius */
  #trackAt(at, radius) {
    const lines = this.#shown?.choice.tracks && this.#shown.scene.tracks?.lines;
    return lines ? (lines.owner[nearest(this.#view, lines, () => true, at, radius)] ?? -1) : -1;
  }

  #draw() {
    const { clientWidth, clientHeight } = this.canvas;
    if (!clientWidth || !clientHeight) return;
    if (this.#changed || String(this.#view.size) !== String([clientWidth, clientHeight])) {
      this.#view.resize([clientWidth, clientHeight]);
      this.#drawLayers();
      this.#changed = false;
    }
    const pen = freshPen(this.canvas);
    pen.drawImage(this.#layers, 0, 0, clientWidth, clientHeight);
    const probe = isPrinting() ? null : this.#probe;
    showReadout(this.readout, probe ?? [0, 0], probe ? this.#describe(pen, probe) : []);
    this.canvas.dataset.drawn = "";
  }

  #drawLayers() {
    if (!this.#shown) return;
    const [{ scene, choice, shades, places }, view] = [this.#shown, this.#view];
    const pen = freshPen(this.#layers, view.size);
    pen.fillStyle = "white";
    pen.fillRect(0, 0, ...view.size);
    if (scene.background.tiles) drawTiles(pen, view, scene.background.tiles, this.#repaint);
    drawPlan(pen, view, scene.background, this.#repaint);
    if (scene.grid) paintGrid(pen, view, scene.grid, shades);
    if (scene.dots) paintDots(pen, view, scene.dots, shades);
    this.#outlines = drawAreas(pen, view, scene, choice);
    // Once more on top, where white changes nothing, so that walls show through the colours.
    pen.globalCompositeOperation = "multiply";
    drawPlan(pen, view, scene.background, this.#repaint);
    pen.globalCompositeOperation = "source-over";
    if (choice.links && scene.links) drawLinks(pen, view, scene.links);
    if (choice.tracks && scene.tracks) drawTracks(pen, view, scene.tracks, choice);
    if (choice.sensors) drawSensors(pen, view, scene, choice, places);
    labelAreas(pen, view, scene, choice);
    if (choice.advice) drawAdvice(pen, view, scene, choice.advice);
    drawCoordinates(pen, view, scene);
  }

  /** Rings the place under the probe, and gives the lines of its readout.
   * @param {Pen} pen @param {Point} at */
  #describe(pen, at) {
    if (!this.#shown) return [];
    const [{ scene, choice, shades }, view] = [this.#shown, this.#view];
    const [found, sensor] = [locate(view, scene, choice, shades, at), this.#sensorAt(at, 10)];
    const area = areaAt(pen, this.#outlines, at);
    const about = [
      ...(sensor < 0 ? [] : describeSensor(scene, choice.step, sensor)),
      ...(area < 0 ? [] : describeArea(scene, choice, area)),
    ];
    circle(pen, found ? view.pixel(found.coordinates[0], found.coordinates[1]) : at, 3.5);
    strokeOnWhite(pen, INK, 1.3);
    if (!found) return about;
    const estimate = estimateAt(scene, choice.step, found.place);
    const pixel = Math.min(...view.place([1, 0]).map((value, axis) => Math.abs(value - view.place([0, 1])[axis])));
    return [
      ...describeEstimate(scene, choice, estimate),
      describePlace(scene, found.coordinates, pixel / 10),
      ...about,
    ];
  }
}
