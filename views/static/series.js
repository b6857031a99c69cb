// The chart under the map: the picked sensor's series, or else that of all sensors together.

import { Chart } from "./chart.js";
import { byId, canvasOf } from "./dom.js";
import { STATES, troubleOf } from "./sensors.js";
import { extent } from "./values.js";
import { moment, number, stepName, withUnit } from "./words.js";

export const chart = new Chart(canvasOf("series"), byId("series-readout"));

/** A scene that has series keeps room for them, so that the map does not change size with a click.
 * @param {Scene} scene @param {Choice} choice @param {(time: number) => void} goTo */
export function showSeries(scene, choice, goTo) {
  const { series, ahead } = scene;
  byId("series-part").hidden = !series && !scene.live;
  byId("viewer").classList.toggle("charted", !byId("series-part").hidden);
  if (!series) return;
  const row = series.sensors.indexOf(choice.picked);
  const { title, keys, ...curve } = row < 0 ? ofAll(scene, series) : ofSensor(scene, series, row);
  byId("series-title").textContent = scene.unit ? `${title}, in ${scene.unit}` : title;
  byId("series-key").textContent = [...keys, ...(ahead === null ? [] : ["Amber: the forecast."])].join(" ");
  byId("series-key").title = byId("series-key").textContent;
  chart.plot({
    ...curve,
    name: title,
    x: series.times,
    timed: true,
    now: scene.times[choice.step] ?? scene.past ?? undefined,
    ahead,
    threshold: choice.layer === "chance" ? choice.threshold : undefined,
    choose: (at) => goTo(series.times[at]),
  });
}

/** @param {Scene} scene @param {Series} series @param {number} row */
function ofSensor(scene, series, row) {
  const [{ times }, sensor] = [series, series.sensors[row]];
  const [reading, mean, lower, upper] = [series.reading, series.mean, series.lower, series.upper].map((table) =>
    table.subarray(row * times.length, (row + 1) * times.length),
  );
  const [{ spans }, state] = [troubleOf(scene, sensor), STATES[scene.sensors.worst[sensor]]];
  const known = reading.some((value) => !Number.isNaN(value)); // or its readings stay at its own gateway
  /** @param {number} at */
  const describe = (at) => {
    const [time, lines] = [times[at], describeStep(scene, times, mean, [lower, upper], "95% band", at)];
    const text = withUnit(number(reading[at], (upper[at] - lower[at]) / 40), scene.unit);
    if (spans.some(([start, end]) => time >= start && time < end)) lines.splice(-1, 0, `It is ${state} at this time`);
    if (!Number.isNaN(reading[at])) lines[lines.length - 1] += `; it read ${text}`;
    else if (known && !Number.isNaN(mean[at]) && time < (scene.ahead ?? Infinity))
      lines.splice(-1, 0, "No reading: a gap, filled in");
    return lines;
  };
  return {
    title: `Sensor ${scene.sensors.ids[sensor]}`,
    keys: [`Dots: its readings. Line and 95% band: ${series.meaning}.`, ...(spans.length ? [`Red: ${state}.`] : [])],
    mean,
    band: /** @type {Curve["band"]} */ ([lower, upper]),
    dots: { x: times, y: reading },
    spans,
    describe,
  };
}

/** @param {Scene} scene @param {Series} series */
function ofAll(scene, { times, sensors, mean: table }) {
  const title = scene.live ? "Recent estimates" : "All sensors";
  if (scene.scale.kind === "angle") {
    return { title, keys: ["Directions have no lowest and no highest. Pick a sensor."], mean: [], describe: () => [] };
  }
  const steps = times.map((_, at) => sensors.map((_, row) => table[row * times.length + at]).filter(Number.isFinite));
  const mean = steps.map((values) => values.reduce((sum, value) => sum + value, 0) / values.length);
  const ends = steps.map((values) => (values.length ? extent(values) : [NaN, NaN]));
  /** @type {[number[], number[]]} */
  const band = [ends.map(([low]) => low), ends.map(([, high]) => high)];
  const describe = (/** @type {number} */ at) => describeStep(scene, times, mean, band, "From", at);
  return { title, keys: ["The estimates at the sensors: their average, and lowest to highest."], mean, band, describe };
}

/** The last line tells the time.
 * @param {Scene} scene @param {number[]} times @param {ArrayLike<number>} mean
 * @param {[ArrayLike<number>, ArrayLike<number>]} band @param {string} bandName @param {number} at */
function describeStep(scene, times, mean, band, bandName, at) {
  const { unit, ahead } = scene;
  if (Number.isNaN(mean[at])) return ["A gap", `No estimate about ${moment(times[at])}`];
  const text = (/** @type {ArrayLike<number>} */ values) => number(values[at], (band[1][at] - band[0][at]) / 40);
  return [
    withUnit(text(mean), unit),
    withUnit(`${bandName} ${text(band[0])} to ${text(band[1])}`, unit),
    stepName(scene, times[at]) + (ahead !== null && times[at] >= ahead ? "; a forecast" : ""),
  ];
}
