// The words around the map: title, what needs attention, sensors, gateways and the model.
// A button here names a sensor by `data-row`, a time by `data-time`, or both. main.js answers it.

import { byId, make, write, writeLines } from "./dom.js";
import {
  describeSensor,
  describeSpan,
  findSensors,
  howItErrs,
  remedyFor,
  STATES,
  troubleOf,
  whereItIs,
} from "./sensors.js";
import { many, moment } from "./words.js";

const MOST_NAMED = 12;
const MOST_DESCRIBED = 4;

/** @param {Scene} scene */
export function describeScene(scene) {
  document.title = scene.unit ? `${scene.name} (${scene.unit})` : scene.name;
  byId("title").textContent = document.title;
  byId("subtitle").textContent = byId("subtitle").title = scene.subtitle;
  byId("threshold-unit").textContent = scene.unit;
  byId("credit").textContent = scene.background.credit;
  write(
    byId("facts"),
    scene.facts.flatMap(([term, text]) => [make("dt", term), make("dd", text)]),
  );
  byId("notes-part").hidden = !scene.notes.length;
  writeLines(byId("notes"), "li", scene.notes);
  const events = scene.sensors.events.map(({ rows, start }) => {
    const when = start === null ? "" : `, from ${moment(start)}`;
    return make("li", `Several sensors see something unusual${when}. Look near:`, ...buttons(scene, rows, start));
  });
  write(byId("events"), events);
  // All names come first, so that none is out of sight in a small box.
  const groups = [...STATES.keys()].slice(1).map((state) => troubled(scene, state));
  write(byId("troubled"), [
    ...groups.flatMap((items) => items.slice(0, 1)),
    ...groups.flatMap((items) => items.slice(1)),
  ]);
}

/** Beneath the troubled sensors. A live page keeps the box when it is empty, so that nothing moves.
 * @param {string[]} lines @param {boolean} live */
export function listWarnings(lines, live) {
  writeLines(byId("warnings"), "li", [...new Set(lines)]);
  const well = !lines.length && !byId("troubled").children.length && !byId("events").children.length;
  byId("warnings-title").hidden = !lines.length;
  byId("all-well").hidden = !well;
  byId("warnings-part").classList.toggle("well", well);
  byId("warnings-part").hidden = byId("doubts").hidden = well && !live;
  byId("doubts").style.visibility = well ? "hidden" : "";
}

/** @param {string} text @param {number} row @param {number} [time] */
function button(text, row, time) {
  const made = make("button", text);
  made.dataset.row = String(row);
  if (time !== undefined) made.dataset.time = String(time);
  return made;
}

/** Buttons for the first few sensors. That of one with spans leads to its first, and that of an event to its start.
 * @param {Scene} scene @param {number[]} rows @param {number | null} [start] */
function buttons(scene, rows, start) {
  const time = scene.live ? null : start;
  const named = rows
    .slice(0, MOST_NAMED)
    .map((row) => button(scene.sensors.ids[row], row, time ?? troubleOf(scene, row).spans[0]?.[0]));
  return rows.length > MOST_NAMED ? [...named, " …"] : named;
}

/** @param {string[]} remedy */
const advise = ([words, key]) => [words, make("small", key && `For the operator: ${key}`)];

/** The sensors in one state: their names, how the first few err and where they are, and what to do.
 * @param {Scene} scene @param {number} state */
function troubled(scene, state) {
  const { ids, worst } = scene.sensors;
  const rows = [...worst.keys()].filter((row) => worst[row] === state);
  if (!rows.length) return [];
  const when = troubleOf(scene, rows[0]).spans.length ? " at times" : "";
  const names = make("li", `${rows.length.toLocaleString("en")} ${STATES[state]}${when}:`, ...buttons(scene, rows));
  names.className = "group";
  const few = rows.slice(0, MOST_DESCRIBED);
  const stories = few.map((row) => {
    const { spans } = troubleOf(scene, row);
    const how = spans.length
      ? `It was stuck or far off ${spans.length > 1 ? `${spans.length} times, first ` : ""}from ${describeSpan(spans[0])}.`
      : howItErrs(scene, 0, row);
    return make("li", `${ids[row]}: ${how} ${whereItIs(scene, row)}`);
  });
  const remedies = new Set(few.map((row) => remedyFor(scene, row)));
  return [names, ...stories, ...[...remedies].map((remedy) => make("li", ...advise(remedy)))];
}

/** @param {Scene} scene @param {Choice} choice */
export function describePicked(scene, { picked, step }) {
  if (picked < 0) return write(byId("sensor"), []);
  const [name, first, ...rest] = [...describeSensor(scene, step, picked), whereItIs(scene, picked)];
  const parts = [name, first, rest.join(" ")].filter(Boolean).map((line) => make("p", line));
  const [worst, { spans }] = [scene.sensors.worst[picked], troubleOf(scene, picked)];
  const times = spans.map((span) => button(describeSpan(span), picked, span[0]));
  if (spans.length) parts.push(make("p", `It is ${STATES[worst]} from`, ...times));
  if (worst) parts.push(make("p", ...advise(remedyFor(scene, picked))));
  if (scene.series && !scene.series.sensors.includes(picked)) parts.push(make("p", "This page has no series of it."));
  write(byId("sensor"), parts);
}

/** For a search that found no single sensor. @param {Scene} scene @param {string} typed */
export function listMatches(scene, typed) {
  const rows = findSensors(scene, typed);
  const lead = rows.length
    ? `${many(rows.length, "id")} with “${typed.trim()}”:`
    : "No sensor on this page has that id.";
  write(byId("sensor"), [make("p", lead), make("p", ...buttons(scene, rows))]);
}

/** @param {Gateway[]} gateways @param {boolean} known false once the node that told of them does not answer */
export function listGateways(gateways, known) {
  byId("gateways-part").hidden = !gateways.length;
  byId("gateways").classList.toggle("unknown", !known);
  const items = gateways.map(({ id, state, well, history }) => {
    const said = make("span", known ? state : "unknown");
    said.title = said.textContent;
    const item = make("li", make("b", id), said, strip(history));
    item.classList.toggle("bad", known && !well);
    return item;
  });
  write(byId("gateways"), items);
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
