// The colour scale and the key to the symbols.

import { byId, freshPen, make } from "./dom.js";
import { drawSymbol } from "./symbols.js";
import { shareOf } from "./values.js";
import { number, STATES, ticks, withUnit } from "./words.js";

const COMPASS = ["0° N", "90° E", "180° S", "270° W", "360° N"];

/** @param {Scene} scene @param {Choice} choice */
export function showLegend(scene, choice) {
  const [{ layer }, flat] = [choice, scene.axes.length === 1];
  byId("scale-title").textContent = title(scene, choice);
  byId("ramp").hidden = byId("ticks").hidden = flat;
  byId("ramp").style.background = `linear-gradient(to right, ${scene.shading.ramps[layer].join()})`;
  byId("ticks").replaceChildren(
    ...marks(scene, layer).map(({ share, text }) => {
      const mark = make("span", text);
      mark.style.left = `${100 * share}%`;
      return mark;
    }),
  );
  const states = choice.sensors ? [...new Set(scene.sensors.state)].sort() : [];
  const faded = choice.fade && layer !== "std" && !flat && scene.shading.fade;
  byId("key").replaceChildren(...states.map(keyTo), ...(faded ? [make("li", "pale: the sensors say little")] : []));
}

/** @param {Scene} scene @param {Choice} choice */
function title({ name, unit, stdUnit, axes }, { layer, threshold }) {
  const along = axes.length === 1 ? `, along ${axes[0]}` : "";
  if (layer === "chance") return withUnit(`Chance in % that the field is above ${threshold}`, unit) + along;
  if (layer === "std") return `Standard deviation of the estimate${stdUnit && ` (${stdUnit})`}${along}`;
  return `${name}${unit && ` (${unit})`}${along && `${along}, with its 95% band`}`;
}

/** @param {Scene} scene @param {Layer} layer */
function marks(scene, layer) {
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
  let taken = -1;
  return found.flatMap(({ value, text }) => {
    if (share(value) < taken + 0.014 * text.length) return [];
    taken = share(value) + 0.014 * text.length;
    return [{ share: share(value), text }];
  });
}

/** @param {number} state */
function keyTo(state) {
  const symbol = make("canvas");
  drawSymbol(freshPen(symbol, [24, 24]), [12, 12], state, 5, "white");
  return make("li", symbol, STATES[state].name);
}
