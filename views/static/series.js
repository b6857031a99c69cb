// The chart under the map: the picked sensor's series, or else a node's recent history.

import { Chart } from "./chart.js";
import { byId, canvasOf } from "./dom.js";
import { moment, number, withUnit } from "./words.js";

const chart = new Chart(canvasOf("series"), byId("series-readout"));

/** @param {Scene} scene @param {Choice} choice @param {Status | null} status @param {(time: number) => void} goTo */
export function showSeries(scene, choice, status, goTo) {
  const { series, sensors } = scene;
  const row = series?.sensors.indexOf(choice.picked) ?? -1;
  const history = status?.history;
  byId("series-part").hidden = row < 0 && !history?.times.length;
  if (series && row >= 0) {
    const size = series.times.length;
    const [reading, mean, lower, upper] = [series.reading, series.mean, series.lower, series.upper].map((table) =>
      table.subarray(row * size, (row + 1) * size),
    );
    label(scene, `Sensor ${sensors.ids[choice.picked]}`, series.key);
    chart.plot({
      ...overTime(scene, series.times, mean, [lower, upper], "95% band", reading),
      dots: { x: series.times, y: reading },
      now: scene.times[choice.step],
      ahead: scene.ahead,
      threshold: choice.layer === "chance" ? choice.threshold : undefined,
      choose: (at) => goTo(series.times[at]),
    });
  } else if (history) {
    label(scene, "Recent estimates", "The field at the sensors: its average, and its lowest to its highest");
    chart.plot(overTime(scene, history.times, history.mean, [history.lower, history.upper], "From"));
  }
}

/** @param {Scene} scene @param {string} title @param {string} key */
function label({ unit }, title, key) {
  byId("series-title").textContent = unit ? `${title}, in ${unit}` : title;
  byId("series-key").textContent = key;
}

/**
 * @param {Scene} scene @param {ArrayLike<number>} x @param {ArrayLike<number>} mean
 * @param {[ArrayLike<number>, ArrayLike<number>]} band @param {string} bandName @param {ArrayLike<number>} [reading]
 * @returns {Curve}
 */
function overTime({ unit, ahead }, x, mean, band, bandName, reading) {
  /** @param {number} at */
  const describe = (at) => {
    const text = (/** @type {ArrayLike<number>} */ values) => number(values[at], (band[1][at] - band[0][at]) / 40);
    const read = reading && !Number.isNaN(reading[at]) ? withUnit(`; it read ${text(reading)}`, unit) : "";
    return [
      withUnit(text(mean), unit),
      withUnit(`${bandName} ${text(band[0])} to ${text(band[1])}`, unit),
      moment(x[at]) + (ahead !== null && x[at] >= ahead ? "; a forecast" : read),
    ];
  };
  return { x, mean, band, timed: true, describe };
}
