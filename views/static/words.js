// Numbers, times, places and estimates as text.

import { areaEstimate, chanceAbove, clamp, strength } from "./values.js";

/** @param {number} value */
const magnitude = (value) => Math.floor(Math.log10(Math.abs(value)));

/** Four digits, or more if it takes them to show `fine`.
 * @param {number} value @param {number} fine */
export function number(value, fine = Infinity, least = 4) {
  if (!value || !Number.isFinite(value)) return String(value);
  const digits = clamp(fine > 0 ? magnitude(value) - magnitude(fine) + 1 : 0, least, 15);
  const rounded = Number(value.toPrecision(Math.max(digits, Math.min(magnitude(value) + 1, 7))));
  return Math.abs(rounded) < 1e-4 ? rounded.toExponential() : String(rounded);
}

/** @param {string} text @param {string} unit */
export const withUnit = (text, unit) => (unit === "°" || !unit ? text + unit : `${text} ${unit}`);

/** @param {number} count @param {string} noun */
export const many = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} seconds POSIX */
export function moment(seconds) {
  const text = new Date(Math.round(seconds) * 1000).toISOString();
  return `${text.slice(0, 10)} ${text.slice(11, 19).replace(/:00$/, "")} UTC`;
}

/** A day or a month is named by its local date. Noon keeps clear of summer time.
 * @param {Scene} scene @param {number} start */
export const stepName = ({ midnight }, start) =>
  midnight === null ? moment(start) : moment(start + midnight + 43200).slice(0, 10);

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 100) return `${Math.round(seconds)} s`;
  if (seconds < 6000) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/** About `count` round numbers in a range.
 * @param {number} low @param {number} high @param {number} count */
export function ticks(low, high, count) {
  const rough = (high - low) / Math.max(count, 1);
  const step = ([1, 2, 5].find((lead) => lead * 10 ** magnitude(rough) * 1.4 > rough) ?? 10) * 10 ** magnitude(rough);
  return multiples(low, high, step).map((value) => ({ value, text: number(value, step) }));
}

const SPANS = [1, 5, 15, 30, 60, 300, 900, 1800, 3600, 10800, 21600, 43200];

/** @param {number} low @param {number} high @param {number} count */
export function timeTicks(low, high, count) {
  const rough = (high - low) / Math.max(count, 1);
  const step = SPANS.find((span) => span >= rough) ?? 86400 * Math.ceil(rough / 86400);
  return multiples(low, high, step).map((value) => ({ value, text: moment(value).split(" ")[value % 86400 ? 1 : 0] }));
}

/** @param {number} low @param {number} high @param {number} step */
function multiples(low, high, step) {
  const first = Math.ceil(low / step - 1e-9);
  const length = clamp(Math.floor(high / step + 1e-9) - first + 1, 0, 100) || 0;
  return Array.from({ length }, (_, at) => (first + at) * step);
}

/** @param {number} degrees */
export const longitude = (degrees) => (Math.abs(degrees) <= 180 ? degrees : degrees - 360 * Math.round(degrees / 360));

/** @param {Scene} scene @param {number[]} place @param {number} fine */
export function describePlace({ axes }, place, fine) {
  const named = place.map((value, axis) => {
    return `${axes[axis]} ${number(axes[axis] === "lon" ? longitude(value) : value, axis < 2 ? fine : Infinity)}`;
  });
  return named.join(", ");
}

/** The first line is the value of the chosen layer.
 * @param {Scene} scene @param {Choice} choice @param {Estimate} estimate */
export function describeEstimate(scene, { layer, threshold }, estimate) {
  const { unit, stdUnit, scale } = scene;
  const [mean, lower, upper] = [estimate.mean, estimate.lower, estimate.upper].map((value) =>
    number(value, (estimate.upper - estimate.lower) / 40),
  );
  const band = withUnit(`95% band ${lower} to ${upper}`, unit);
  const std = withUnit(`std ${number(estimate.std, Infinity, 3)}`, stdUnit);
  const caveat = strength(scene, estimate.levelStd) < 0.5 ? ["The sensors say little here."] : [];
  if (layer === "mean") return [withUnit(mean, unit), ...caveat, band, std];
  const value = withUnit(`estimate ${mean}`, unit);
  if (layer === "std") return [std, ...caveat, value, band];
  const percent = 100 * chanceAbove(scale, estimate, threshold);
  const chance = percent > 99.9 ? "Over 99.9" : percent < 0.1 ? "Under 0.1" : percent.toFixed(1);
  return [withUnit(`${chance}% chance above ${threshold}`, unit), ...caveat, value, band, std];
}

/** No chance is shown as a certainty. @param {number} chance */
export const percent = (chance) => (chance > 0.99 ? ">99%" : chance < 0.01 ? "<1%" : `${Math.round(100 * chance)}%`);

/** What the areas' means are of, where that is not the step itself. @param {Scene} scene @param {number} step */
export function describePeriod(scene, step) {
  const start = scene.areas?.periods?.[scene.areas.row[step]];
  return start === undefined ? "" : `Over the period from ${stepName(scene, start)}.`;
}

/** @param {Scene} scene @param {Choice} choice @param {number} area */
export function describeArea(scene, { step, threshold }, area) {
  const [name, estimate] = [`Area ${scene.areas?.names[area]}`, areaEstimate(scene, step, area)];
  if (Number.isNaN(estimate.mean)) return [`${name} has no mean.`];
  const mean = withUnit(number(estimate.mean, (estimate.upper - estimate.lower) / 40), scene.unit);
  const chance = percent(chanceAbove(scene.scale, estimate, threshold));
  const above = withUnit(`${chance} that it is above ${threshold}`, scene.unit);
  return [`${name}: its mean is ${mean}, ${above}. ${describePeriod(scene, step)}`];
}

/** A number as people type it, with a point or a comma. NaN if it is none, or if it could be two, as "1,000" can.
 * @param {string} text */
export function readNumber(text) {
  const plain = text.trim().replace("−", "-");
  if (/^[-+]?[1-9]\d{0,2},\d{3}$/.test(plain) || !/^[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?$/i.test(plain)) return NaN;
  const value = Number(plain.replace(",", "."));
  return Number.isFinite(value) ? value : NaN;
}
