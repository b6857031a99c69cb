// The words around the map: title, warnings, gateways, sensors and the model.

import { byId, make, writeLines } from "./dom.js";
import { describePlace, describeSensor, many, STATES } from "./words.js";

const MOST_NAMED = 12;

/** @param {Scene} scene @param {(sensor: number) => void} pick */
export function describeScene(scene, pick) {
  document.title = scene.unit ? `${scene.name} (${scene.unit})` : scene.name;
  byId("title").textContent = document.title;
  byId("subtitle").textContent = scene.subtitle;
  byId("threshold-unit").textContent = scene.unit;
  byId("credit").textContent = scene.background.credit;
  byId("facts").replaceChildren(...scene.facts.flatMap(([term, text]) => [make("dt", term), make("dd", text)]));
  list("notes", scene.notes);
  listTroubled(scene, pick);
}

/** @param {"warnings" | "notes"} id @param {string[]} lines */
export function list(id, lines) {
  byId(`${id}-part`).hidden = !lines.length;
  if (id === "warnings") byId("doubts").hidden = !lines.length;
  writeLines(byId(id), "li", lines);
}

/** @param {Scene} scene @param {Choice} choice */
export function describePicked(scene, { picked, step }) {
  const { x, y, z } = scene.sensors;
  const place = [x[picked], y[picked], z?.[picked] ?? 0].slice(0, scene.axes.length);
  const lines = picked < 0 ? [] : [...describeSensor(scene, step, picked), `At ${describePlace(scene, place, 1e-3)}.`];
  if (picked >= 0 && scene.series && !scene.series.sensors.includes(picked))
    lines.push("This page has no series of it.");
  writeLines(byId("sensor"), "p", lines);
}

/** @param {Scene} scene @param {(sensor: number) => void} pick */
function listTroubled({ sensors }, pick) {
  const items = STATES.slice(1).flatMap(({ name }, before) => {
    const rows = [...sensors.state.keys()].filter((row) => sensors.state[row] === before + 1);
    const buttons = rows.slice(0, MOST_NAMED).map((row) => {
      const button = make("button", sensors.ids[row]);
      button.dataset.row = String(row);
      return button;
    });
    const more = rows.length > MOST_NAMED ? " …" : "";
    return rows.length ? [make("li", `${rows.length.toLocaleString("en")} ${name}:`, ...buttons, more)] : [];
  });
  const parent = byId("troubled");
  const same =
    items.length === parent.children.length && items.every((item, at) => item.isEqualNode(parent.children[at]));
  if (!same) parent.replaceChildren(...items); // or each estimate would take the focus from a button
  parent.onclick = ({ target }) => target instanceof HTMLButtonElement && pick(Number(target.dataset.row));
}

/** @param {Gateway[]} gateways */
export function listGateways(gateways) {
  byId("gateways-part").hidden = false;
  byId("gateways").replaceChildren(
    ...gateways.map(({ id, state, well, history }) => {
      const item = make("li", make("b", id), make("span", state), strip(history));
      item.classList.toggle("bad", !well);
      return item;
    }),
  );
}

/** A bar with a notch for each run of estimates that lacked the gateway.
 * @param {boolean[]} history */
function strip(history) {
  const starts = [...history.keys()].filter((at) => history[at] !== history[at - 1]);
  const runs = starts.map((start, at) => {
    const run = make("i");
    run.style.flex = String((starts[at + 1] ?? history.length) - start);
    run.classList.toggle("bad", !history[start]);
    return run;
  });
  const bar = make("div", ...runs);
  bar.className = "strip";
  bar.role = "img";
  bar.title = `It took part in ${history.filter(Boolean).length} of the last ${many(history.length, "estimate")}`;
  return bar;
}
