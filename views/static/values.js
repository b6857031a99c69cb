// What follows from the estimate at a place: its band, the chance above a threshold, and its colour.

const BAND = 1.96;
const FAINTEST = 0.12;

/** @param {number} value @param {number} low @param {number} high */
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** The smallest and the largest of the finite numbers.
 * @param {ArrayLike<number>[]} lists @returns {Point} */
export function extent(...lists) {
  let [low, high] = [Infinity, -Infinity];
  for (const list of lists) {
    for (let at = 0; at < list.length; at++) {
      if (!Number.isFinite(list[at])) continue;
      low = Math.min(low, list[at]);
      high = Math.max(high, list[at]);
    }
  }
  return [low, high];
}

/** A value on the scale on which the field is Gaussian.
 * @param {Scene["scale"]} scale @param {number} value */
export function toScale({ kind, offset }, value) {
  if (kind === "log") return Math.log(Math.max(value + offset, 0));
  return kind === "sqrt" ? Math.sqrt(Math.max(value + offset, 0)) : value;
}

/** @param {Scene["scale"]} scale @param {number} level */
function fromScale({ kind, offset }, level) {
  if (kind === "log") return Math.exp(level) - offset;
  return kind === "sqrt" ? Math.max(level, 0) ** 2 - offset : level;
}

/** The estimates at the chosen step and level. @param {Scene} scene @param {Choice} choice */
export function shownEstimates(scene, { step, level }) {
  const { grid, dots, field } = scene;
  const levelOf = (/** @type {number} */ place) =>
    grid ? Math.floor(place / (grid.x.size * grid.y.size)) : (dots?.level?.[place] ?? 0);
  return Array.from({ length: field.size }, (_, place) => estimateAt(scene, step, place)).filter(
    ({ mean }, place) => levelOf(place) === level && !Number.isNaN(mean),
  );
}

/** The scene with colours that span only the chosen step and level, by the rules of shading.py.
 * @param {Scene} scene @param {Choice} choice @returns {Scene} */
export function stretched(scene, choice) {
  const { scale } = scene;
  const clear = shownEstimates(scene, choice).filter(({ levelStd }) => strength(scene, levelStd) > 0.5);
  const [least, most] = extent(clear.map(({ mean }) => toScale(scale, mean)));
  const typical = Float64Array.from(clear, ({ levelStd }) => levelStd).sort()[clear.length >> 1];
  const half = Math.max((most - least) / 2, BAND * typical);
  const [low, high] = [-half, half].map((side) => fromScale(scale, (least + most) / 2 + side));
  return low < high ? { ...scene, shading: { ...scene.shading, low, high } } : scene;
}

/** @param {Scene} scene @param {number} step @param {number} place @returns {Estimate} */
export function estimateAt({ field, scale }, step, place) {
  const at = step * field.size + place;
  const [mean, std] = [field.mean[at], field.std[at]];
  const [level, levelStd] = [field.level?.[at] ?? mean, field.levelStd?.[at] ?? std];
  const half = scale.kind === "angle" ? Math.min(BAND * levelStd, 180) : BAND * levelStd;
  const [lower, upper] = [level - half, level + half].map((end) =>
    clamp(fromScale(scale, end), scale.low ?? -Infinity, scale.high ?? Infinity),
  );
  return { mean, std, lower, upper, level, levelStd };
}

/** Of an area's mean. @param {Scene} scene @param {number} step @param {number} area @returns {Estimate} */
export function areaEstimate(scene, step, area) {
  const { names, row, values } = /** @type {Areas} */ (scene.areas);
  const at = (row[step] ?? 0) * names.length + area;
  const { mean, std, lower, upper, level, levelStd } = values;
  return { mean: mean[at], std: std[at], lower: lower[at], upper: upper[at], level: level[at], levelStd: levelStd[at] };
}

/** Φ, within 1e-7, by formula 26.2.17 of Abramowitz and Stegun.
 * @param {number} z */
function normal(z) {
  const t = 1 / (1 + 0.2316419 * Math.abs(z));
  const series = t * (0.31938153 + t * (-0.356563782 + t * (1.781477937 + t * (-1.821255978 + t * 1.330274429))));
  const tail = (series * Math.exp((-z * z) / 2)) / Math.sqrt(2 * Math.PI);
  return z > 0 ? 1 - tail : tail;
}

/** The chance that the field is above a threshold.
 * @param {Scene["scale"]} scale @param {Estimate} estimate @param {number} threshold */
export function chanceAbove(scale, { level, levelStd }, threshold) {
  const [low, high] = [Math.max(scale.low ?? -Infinity, fromScale(scale, -Infinity)), scale.high ?? Infinity];
  if (Number.isNaN(level)) return NaN;
  if (threshold < low || threshold >= high) return threshold < low ? 1 : 0;
  const above = level - toScale(scale, threshold);
  return levelStd > 0 ? normal(above / levelStd) : Number(above > 0);
}

/** Where a value of a layer lies on its colour scale, from 0 to 1.
 * @param {Scene} scene @param {Layer} layer @returns {(value: number) => number} */
export function shareOf({ scale, shading }, layer) {
  if (layer === "chance") return (value) => value;
  if (layer === "std") return (value) => value / shading.stdHigh;
  if (scale.kind === "angle") return (value) => (((value / 360) % 1) + 1) % 1;
  const [low, high] = [toScale(scale, shading.low), toScale(scale, shading.high)];
  return (value) => clamp((toScale(scale, value) - low) / (high - low), 0, 1);
}

/** @param {Scene} scene @param {Choice} choice @param {Estimate} estimate */
export const layerValue = (scene, { layer, threshold }, estimate) =>
  layer === "chance" ? chanceAbove(scene.scale, estimate, threshold) : estimate[layer];

/** 1 where the sensors say much, falling to nearly 0 where they say nothing.
 * @param {Scene} scene @param {number} levelStd */
export function strength({ shading: { fade } }, levelStd) {
  return fade ? 1 - (1 - FAINTEST) * clamp((levelStd - fade[0]) / (fade[1] - fade[0]), 0, 1) : 1;
}

/** 256 colours through the given ones, as red, green and blue in turn.
 * @param {string[]} ramp */
export function palette(ramp) {
  /** @param {number} stop @param {number} channel */
  const part = (stop, channel) => Number.parseInt(ramp[stop].slice(1 + 2 * channel, 3 + 2 * channel), 16);
  return Uint8ClampedArray.from({ length: 768 }, (_, at) => {
    const along = (Math.floor(at / 3) / 255) * (ramp.length - 1);
    const stop = Math.min(Math.floor(along), ramp.length - 2);
    return part(stop, at % 3) * (stop + 1 - along) + part(stop + 1, at % 3) * (along - stop);
  });
}

/** @param {Uint8ClampedArray} colours @param {number} share */
export function colourAt(colours, share) {
  const at = 3 * Math.round(255 * clamp(share, 0, 1));
  return `rgb(${colours[at]} ${colours[at + 1]} ${colours[at + 2]})`;
}
