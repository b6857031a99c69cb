// The tables beside the map: the areas, and the advice on where to put sensors.

import { byId, make, write } from "./dom.js";
import { areaEstimate, chanceAbove } from "./values.js";
import { describePeriod, many, number, percent, withUnit } from "./words.js";

const MOST_ROWS = 200;

/** @param {string} id @param {string[]} heads @param {string[][]} rows */
function fill(id, heads, rows) {
  const head = make("tr", ...heads.map((text) => make("th", text)));
  write(byId(id), [head, ...rows.map((cells) => make("tr", ...cells.map((text) => make("td", text))))]);
}

/** In the order of the file. Of very many, those that are the likeliest to be above the threshold.
 * @param {Scene} scene @param {Choice} choice */
export function listAreas(scene, { step, threshold }) {
  byId("areas-part").hidden = !scene.areas;
  if (!scene.areas) return;
  const areas = scene.areas.names.map((name, area) => {
    const estimate = areaEstimate(scene, step, area);
    return { name, ...estimate, chance: chanceAbove(scene.scale, estimate, threshold) };
  });
  const cut = areas.length > MOST_ROWS;
  if (cut) areas.sort((a, b) => (b.chance || 0) - (a.chance || 0));
  const rows = areas.slice(0, MOST_ROWS).map(({ name, mean, lower, upper, chance }) => {
    const [middle, low, high] = [mean, lower, upper].map((value) => number(value, (upper - lower) / 10, 3));
    return Number.isNaN(mean) ? [name, "–", "–", "–"] : [name, middle, `${low} to ${high}`, percent(chance)];
  });
  fill("areas", ["Area", withUnit("Mean", scene.unit && `(${scene.unit})`), "95% band", `Above ${threshold}`], rows);
  const some = cut ? `The ${MOST_ROWS} of ${many(areas.length, "area")} that are the likeliest to be above.` : "";
  byId("areas-note").textContent = `${describePeriod(scene, step)} ${some}`;
}

/** @param {Scene} scene @param {Advice | null} advice @param {string} note */
export function listAdvice(scene, advice, note) {
  byId("advice-part").hidden = !advice && !note;
  byId("advice").hidden = !advice;
  byId("advice-note").textContent = note || "Each step's change, and what is left, as shares of the present variance.";
  if (!advice) return;
  const share = (/** @type {number} */ value) => `${((100 * value) / advice.variance).toFixed(1)}%`;
  const rows = advice.steps.map((step) => {
    const place = scene.axes.map((axis) => number(Number(step[axis]), Infinity, 6)).join(", ");
    const [action, where] = step.action === "add" ? ["Add", place] : ["Spare", `sensor ${step.sensor}`];
    return [
      `${action} ${step.rank}`,
      where,
      (step.gain > 0 ? "−" : "+") + share(Math.abs(step.gain)),
      share(step.variance),
    ];
  });
  fill("advice", ["Step", scene.axes.join(", "), "Change", "Left"], rows);
}
