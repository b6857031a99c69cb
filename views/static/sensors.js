// What the page says of a sensor: what it read, how it errs, where it is, and what to do, in a grower's words.

import { describePlace, many, moment, number, withUnit } from "./words.js";

/** In the order of `SensorState` in scene.py. */
export const STATES = ["sensor", "suspect", "left out", "silent", "cut off", "awaited"];
const [USED, SUSPECT, LEFT_OUT, SILENT, CUT_OFF, AWAITED] = STATES.keys();

/** For each kind of fault: what to do, and beneath that the key for the operator. */
const REMEDIES = {
  far: [
    "If nothing next to it explains that, check it against a good sensor, or replace it.",
    "suspects.leave_out decides whether such a sensor counts.",
  ],
  wild: ["Check its probe and its cable.", "If the values are real, give a data.valid_range that holds them."],
  spike: ["If it happens often, check its power and its cable.", "suspects.leave_out decides whether spikes count."],
  stuck: ["Switch it off and on. If it stays stuck, replace it.", ""],
  silent: ["Check its battery or cable, and that its gateway is in reach.", "Its topic is in live.sources."],
  absent: ["Check that the readings name it by this id.", "The files are in data.readings."],
  unreached: ["Check that gateway's power and network.", "The gateway's log gives the cause."],
  awaited: ["Wait for its next reading.", ""],
};

/** The states of all sensors at a step. @param {Scene} scene @param {number} step */
export const statesAt = ({ sensors }, step) =>
  sensors.state.subarray(step * sensors.ids.length, (step + 1) * sensors.ids.length);

/** @param {Scene} scene @param {number} row @returns {Trouble} */
export const troubleOf = ({ sensors }, row) =>
  sensors.troubles.find((trouble) => trouble.row === row) ?? { row, spans: [], cause: null, heard: null };

/** @param {Scene} scene @param {number} row @returns {keyof typeof REMEDIES} */
function faultOf(scene, row) {
  const worst = scene.sensors.worst[row];
  if (worst === AWAITED) return "awaited";
  if (worst === CUT_OFF) return "unreached";
  if (worst === SILENT) return scene.live ? "silent" : "absent";
  return troubleOf(scene, row).cause ?? "far";
}

/** @param {Scene} scene @param {number} row */
export const remedyFor = (scene, row) => REMEDIES[faultOf(scene, row)];

/** @param {Scene} scene @param {number} value */
const inUnit = ({ shading, unit }, value) => withUnit(number(value, (shading.high - shading.low) / 10, 3), unit);

/** How a troubled sensor errs at a step. @param {Scene} scene @param {number} step @param {number} row */
export function howItErrs(scene, step, row) {
  const [{ sensors }, fault, { heard }] = [scene, faultOf(scene, row), troubleOf(scene, row)];
  if (fault === "unreached") return "Its gateway does not answer.";
  if (fault === "awaited") return "Its gateway has only just come back.";
  if (fault === "wild") return "It sends impossible values, such as an error code.";
  if (fault === "spike") return "It sent a single reading far from its others.";
  if (fault === "stuck") return "It repeats one value while the others change.";
  if (fault !== "far") return heard === null ? "It has sent no reading." : `It was last heard about ${moment(heard)}.`;
  const at = step * sensors.ids.length + row;
  const [expected, error] = [sensors.expected[at], sensors.reading[at] - sensors.expected[at]];
  if (Number.isNaN(error) || scene.scale.kind === "angle") return "It reads far from what its neighbours suggest.";
  const size = withUnit(number(Math.abs(error), Infinity, 2), scene.unit);
  return `It reads ${size} too ${error > 0 ? "high" : "low"}: about ${inUnit(scene, expected)} was expected there.`;
}

/** @param {Scene} scene @param {number} step @param {number} row */
function whatItRead(scene, step, row) {
  const { sensors, times, shading } = scene;
  const [reading, count] = [sensors.reading[step * sensors.ids.length + row], sensors.count[row]];
  if (!Number.isNaN(reading)) {
    const value = withUnit(number(reading, (shading.high - shading.low) / 100), scene.unit);
    return count > 1 && !times.length ? `Its ${many(count, "reading")} average ${value}.` : `It read ${value}.`;
  }
  if (sensors.worst[row] >= SILENT || troubleOf(scene, row).cause === "wild") return "";
  if (!times.length) return "Its readings stay at its own gateway.";
  if (times[step] >= (scene.ahead ?? Infinity)) return "This is a forecast.";
  return scene.tracks?.moving.includes(row) ? "No reading in this step." : "No reading in this step: a gap, filled in.";
}

/** @param {Scene} scene @param {number} step @param {number} row */
export function describeSensor(scene, step, row) {
  const state = statesAt(scene, step)[row];
  const kind = scene.sensors.reference[row] ? "Reference" : "Sensor";
  const lines = [`${kind} ${scene.sensors.ids[row]}`, whatItRead(scene, step, row)];
  if (state === SUSPECT) lines.push("Suspect, but it counts in this map.");
  if (state === LEFT_OUT) lines.push("Left out of this map.");
  if (state !== USED) lines.push(howItErrs(scene, step, row));
  else if (scene.sensors.worst[row] !== USED) lines.push("Sound at this time.");
  return lines.filter(Boolean);
}

/** @param {Scene} scene @param {number} row */
export function whereItIs(scene, row) {
  const { x, y, z, gateways } = scene.sensors;
  const place = describePlace(scene, [x[row], y[row], z?.[row] ?? 0].slice(0, scene.axes.length), 1e-3);
  const where = scene.tracks?.moving.includes(row) ? `It moves, by way of ${place}.` : `At ${place}.`;
  return `${where}${gateways ? ` On gateway ${gateways[row]}.` : ""}`;
}

/** @param {Point} span */
export function describeSpan([start, end]) {
  const [from, to] = [moment(start), moment(end)];
  return `${from.replace(" UTC", "")} to ${to.replace(from.slice(0, 11), "")}`;
}

/** The rows of the sensors with that id, in any case of letters; or else of those whose id holds it.
 * @param {Scene} scene @param {string} typed */
export function findSensors({ sensors: { ids } }, typed) {
  if (ids.includes(typed)) return [ids.indexOf(typed)];
  const wanted = typed.trim().toLowerCase();
  const holding = wanted ? [...ids.keys()].filter((row) => ids[row].toLowerCase().includes(wanted)) : [];
  const same = holding.filter((row) => ids[row].toLowerCase() === wanted);
  return same.length ? same : holding;
}
