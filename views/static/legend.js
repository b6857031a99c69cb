// The colour scale and the key to the symbols.

import { byId, freshPen, make } from "./dom.js";
import { STATES, statesAt } from "./sensors.js";
import { drawSymbol } from "./symbols.js";
import { extent, shareOf, shownEstimates } from "./values.js";
import { number, ticks, withUnit } from "./words.js";

const COMPASS = ["0° N", "90° E", "180° S", "270° W", "360° N"];

/** @param {Scene} scene @param {Choice} choice */
export function showLegend(scene, choice) {
  const [{ layer }, flat] = [choice, scene.axes.length === 1];
  byId("scale-title").textContent = title(scene, choice);
  byId("ramp").hidden = byId("ticks").hidden = flat;
  byId("ramp").style.background = `linear-gradient(to right, ${scene.shading.ramps[layer].join()})`;
  byId("ticks").replaceChildren(
    ...marks(scene, choice).map(({ share, text }) => {
      const mark = make("span", text);
      mark.style.left = `${100 * share}%`;
      return mark;
    }),
  );
  const states = choice.sensors ? [...new Set(statesAt(scene, choice.step))].sort() : [];
  const faded = choice.fade && layer !== "std" && !flat && scene.shading.fade;
  const unknown = make("li", layer === "chance" ? "striped: unknown" : "pale: the sensors say little");
  const trusted = choice.sensors && !flat && scene.sensors.reference.includes(1) ? [keyTo(0, true)] : [];
  byId("key").replaceChildren(...(faded ? [unknown] : []), ...states.map((state) => keyTo(state)), ...trusted);
}

/** @param {Scene} scene @param {Choice} choice */
function title({ name, unit, stdUnit, axes }, { layer, threshold }) {
  const along = axes.length === 1 ? `, along ${axes[0]}` : "";
  if (layer === "chance") return withUnit(`% chance above ${threshold}`, unit) + along;
  if (layer === "std") return `Standard deviation of the estimate${stdUnit && ` (${stdUnit})`}${along}`;
  return `${name}${unit && ` (${unit})`}${along && `${along}, with its 95% band`}`;
}

/** An end of the scale says "under" or "over" while the map has values beyond it.
 * @param {Scene} scene @param {Choice} choice */
function beyond(scene, choice) {
  const { low, high } = scene.shading;
  const [least, most] = extent(shownEstimates(scene, choice).map(({ mean }) => mean));
  const [slack, text] = [(high - low) / 200, (/** @type {number} */ value) => number(value, (high - low) / 10, 2)];
  return [
    ...(least < low - slack ? [{ share: 0, text: `under ${text(low)}` }] : []),
    ...(most > high + slack ? [{ share: 1, text: `over ${text(high)}` }] : []),
  ];
}

/** @param {Scene} scene @param {Choice} choice */
function marks(scene, choice) {
  const { layer } = choice;
  if (layer === "chance") return [0, 25, 50, 75, 100].map((percent) => ({ share: percent / 100, text: `${percent}` }));
  if (layer === "mean" && scene.scale.kind === "angle") return COMPASS.map((text, at) => ({ share: at / 4, text }));
  const { low, high, stdHigh } = scene.shading;
  const share = shareOf(scene, layer);
  let found = layer === "std" ? ticks(0, stdHigh, 5) : ticks(low, high, 6);
  if (layer === "mean" && scene.scale.kind === "log" && high > 8 * low && low > 0) {
    const first = Math.floor(Math.log10(low));
    const values = Array.from({ length: 90 }, (_, at) => [1, 2, 5][at % 3] * 10 ** (first + Math.floor(at / 3)));
    found = values.filter((value) => value >= low && value <= high).map((value) => ({ value, text: number(value) }));
  }
  const kept = layer === "mean" ? beyond(scene, choice) : [];
  const half = (/** @type {string} */ text) => (4 * text.length + 3) / byId("ticks").clientWidth;
  for (const { value, text } of found) {
    const clear = kept.every((other) => Math.abs(other.share - share(value)) > half(other.text) + half(text));
    if (clear) kept.push({ share: share(value), text });
  }
  return kept.sort((a, b) => a.share - b.share);
}

/** @param {number} state */
function keyTo(state, reference = false) {
  const symbol = make("canvas");
  drawSymbol(freshPen(symbol, [24, 24]), [12, 12], state, 5, "white", reference);
  return make("li", symbol, reference ? "reference" : STATES[state]);
}
