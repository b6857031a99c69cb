// A field along one axis, in the map's place.

import { Chart } from "./chart.js";
import { describeSensor, statesAt } from "./sensors.js";
import { estimateAt, extent, layerValue } from "./values.js";
import { describeEstimate, describePlace } from "./words.js";

/** @implements {Display} */
export class Profile {
  /** Of the sensors. @type {ArrayLike<number>} */
  #places = [];

  /** @param {HTMLCanvasElement} canvas @param {HTMLElement} readout @param {(sensor: number) => void} pick */
  constructor(canvas, readout, pick) {
    this.chart = new Chart(canvas, readout);
    this.pick = pick;
  }

  /** @param {Scene} scene @param {Choice} choice */
  show(scene, choice) {
    const { sensors, field } = scene;
    this.#places = sensors.x;
    const along = /** @type {Places} */ (scene.dots).x;
    const rows = [...along.keys()].filter((place) => !Number.isNaN(estimateAt(scene, choice.step, place).mean));
    const x = rows.map((place) => along[place]);
    const estimates = rows.map((place) => estimateAt(scene, choice.step, place));
    const length = x[x.length - 1] - x[0];
    /** @param {number} row */
    const sensorAt = (row) => {
      const away = sensors.x.map((place) => Math.abs(place - x[row]));
      const least = extent(away)[0];
      return choice.sensors && least <= length / 80 ? away.indexOf(least) : -1;
    };
    /** @type {Curve} */
    const curve = {
      name: "profile",
      x,
      mean: estimates.map((estimate) => layerValue(scene, choice, estimate) * (choice.layer === "chance" ? 100 : 1)),
      timed: false,
      now: sensors.x[choice.picked],
      range: choice.layer === "chance" ? [0, 100] : [0, extent(field.std)[1]],
      describe: (row) => [
        ...describeEstimate(scene, choice, estimates[row]),
        describePlace(scene, [x[row]], length / x.length / 100),
        ...(sensorAt(row) < 0 ? [] : describeSensor(scene, choice.step, sensorAt(row))),
      ],
      choose: (row) => this.pick(sensorAt(row)),
    };
    if (choice.layer === "mean") {
      const count = sensors.ids.length;
      const y = sensors.reading.subarray(choice.step * count, (choice.step + 1) * count);
      curve.band = [estimates.map(({ lower }) => lower), estimates.map(({ upper }) => upper)];
      curve.dots = choice.sensors ? { x: sensors.x, y, state: statesAt(scene, choice.step) } : undefined;
      curve.range = scene.times.length ? extent(field.mean, sensors.reading) : undefined; // so that it holds still
    }
    this.chart.plot(curve);
  }

  /** @param {number} factor */
  zoom(factor) {
    this.chart.zoom(factor);
  }

  showAll() {
    this.chart.showAll();
  }

  /** @param {number} sensor */
  reveal(sensor) {
    this.chart.reveal(this.#places[sensor]);
  }
}
