// Holds what is shown and what the viewer has chosen, and ties the controls to them.

import { byId, canvasOf, drawForPaper, input } from "./dom.js";
import { showLegend } from "./legend.js";
import { Follower } from "./live.js";
import { FieldMap } from "./map.js";
import { describePicked, describeScene, listGateways, listMatches, listWarnings } from "./panel.js";
import { Profile } from "./profile.js";
import { findSensors } from "./sensors.js";
import { chart, showSeries } from "./series.js";
import { listAdvice, listAreas } from "./tables.js";
import { unpack } from "./unpack.js";
import { clamp, stretched } from "./values.js";
import { readNumber, stepName } from "./words.js";

/** @type {Scene} */
let scene;
/** @type {Display} */
let display;
/** The last that the node gave. @type {Status | null} */
let status = null;
/** By its id, since a live network's sensors can change. @type {string | null} */
let picked = null;
/** What was typed, if that found no single sensor and none has been picked since. */
let searched = "";
/** @type {Follower | null} */
let follower = null;
let player = 0;
/** What the node said when it was last asked where to add sensors. @type {{ advice: Advice | null, note: string }} */
let advised = { advice: null, note: "" };

const controls = /** @type {HTMLFormElement} */ (byId("controls"));

/** What the box holds, or else what it shows in grey. */
function threshold() {
  const typed = readNumber(input("threshold").value);
  return Number.isNaN(typed) ? Number(input("threshold").placeholder) : typed;
}

/** @returns {Choice} */
function chosen() {
  return {
    layer: /** @type {Layer} */ (new FormData(controls).get("layer")),
    threshold: threshold(),
    step: input("time").valueAsNumber,
    level: input("depth").valueAsNumber,
    sensors: input("show-sensors").checked,
    links: input("show-links").checked,
    areas: input("show-areas").checked,
    filled: input("fill-areas").checked,
    tracks: input("show-tracks").checked,
    advice: input("show-advice").checked ? (scene.advice ?? advised.advice) : null,
    fade: input("fade").checked,
    opacity: byId("opacity-choice").hidden ? 1 : input("opacity").valueAsNumber / 100,
    picked: picked === null ? -1 : scene.sensors.ids.indexOf(picked),
  };
}

function update() {
  const choice = chosen();
  const time = scene.times[choice.step];
  const forecast = scene.ahead !== null && time >= scene.ahead ? "Forecast for " : "";
  labelSlider("time", time === undefined ? "" : forecast + stepName(scene, time));
  labelSlider("depth", scene.levels[choice.level] ?? "");
  const coloured = input("stretch").checked ? stretched(scene, choice) : scene;
  display.show(coloured, choice);
  showLegend(coloured, choice);
  if (searched) listMatches(scene, searched);
  else describePicked(scene, choice);
  showSeries(scene, choice, goTo);
  listAreas(scene, choice);
  listAdvice(scene, choice.advice, input("show-advice").checked ? advised.note : "");
  input("fill-areas").disabled = !choice.areas;
}

/** A node works it out only when the box is ticked, since that may take it seconds. */
async function askAdvice() {
  if (!follower || !input("show-advice").checked) return;
  advised = { advice: null, note: "Asking the node…" };
  update();
  advised = await follower.advise().then(
    (advice) => ({ advice, note: "" }),
    (error) => ({ advice: null, note: `The node gave no advice. ${error.message}` }),
  );
  update();
}

/** @param {"time" | "depth"} id @param {string} text */
function labelSlider(id, text) {
  byId(`${id}-row`).hidden = !text;
  byId(`${id}-label`).textContent = text;
  byId(id).setAttribute("aria-valuetext", text);
}

/** On a phone, its chart comes into view beneath the map.
 * @param {number} sensor its row, or -1 for none */
function pick(sensor) {
  picked = scene.sensors.ids[sensor] ?? null;
  searched = "";
  update();
  const pageScrolls = getComputedStyle(byId("map")).touchAction === "pan-y";
  if (picked !== null && pageScrolls)
    for (const part of ["series-part", "stage"]) byId(part).scrollIntoView({ block: "nearest" });
}

/** @param {number} sensor */
function reveal(sensor) {
  input("depth").valueAsNumber = scene.sensors.level?.[sensor] ?? 0;
  pick(sensor);
  display.reveal(sensor);
}

/** To the first step that is not earlier; or on a node, to the map that it had then. @param {number} time */
function goTo(time) {
  if (follower && !scene.times.includes(time)) {
    // The map of a step is the last one that was made in it.
    const next = scene.times.length ? scene.series?.times.find((start) => start > time) : undefined;
    return follower.past.choose(next === undefined ? time : next - 1);
  }
  const step = scene.times.findIndex((start) => start >= time);
  input("time").valueAsNumber = step < 0 ? scene.times.length - 1 : step;
  update();
}

/** Answers the buttons of panel.js. @param {MouseEvent} event */
function followButton({ target }) {
  if (!(target instanceof HTMLButtonElement)) return;
  if (target.dataset.time) goTo(Number(target.dataset.time));
  reveal(Number(target.dataset.row));
}

function playOrPause() {
  const steps = scene.times.length;
  clearInterval(player);
  player = player ? 0 : setInterval(advance, clamp(12_000 / steps, 100, 700));
  byId("play").textContent = player ? "Pause" : "Play";
}

function advance() {
  input("time").valueAsNumber = (input("time").valueAsNumber + 1) % scene.times.length;
  update();
}

/** @param {Event} event */
function find(event) {
  event.preventDefault();
  const rows = findSensors(scene, input("find").value);
  if (rows.length === 1) return reveal(rows[0]);
  [picked, searched] = [null, input("find").value.trim()];
  update();
}

function checkThreshold() {
  const { value } = input("threshold");
  byId("threshold").ariaInvalid = String(value.trim() !== "" && Number.isNaN(readNumber(value)));
}

/** Sets up for the first scene. Later ones, from a live node, keep the viewer's choices. */
function start() {
  const flat = scene.axes.length === 1;
  display = new (flat ? Profile : FieldMap)(canvasOf("map"), byId("readout"), pick);
  byId("main").hidden = false;
  byId("viewer").classList.remove("empty");
  byId("chance-choice").hidden = byId("threshold-choice").hidden = scene.scale.kind === "angle";
  byId("opacity-choice").hidden = !scene.background.corners.length && !scene.background.tiles;
  byId("fade-choice").hidden = flat;
  byId("areas-choice").hidden = byId("fill-choice").hidden = !scene.areas;
  byId("tracks-choice").hidden = !scene.tracks;
  byId("advice-choice").hidden = !scene.advice && (!follower || scene.scale.kind === "angle");
  input("show-advice").checked = scene.advice !== null;
  byId("show-advice").onchange = askAdvice;
  input("threshold").value = input("threshold").placeholder = String(scene.threshold);
  input("time").valueAsNumber = scene.times.findLastIndex((time) => time < (scene.ahead ?? Infinity));
  input("depth").valueAsNumber = scene.levels.length >> 1;
  controls.oninput = byId("time").oninput = byId("depth").oninput = update;
  controls.onsubmit = (event) => event.preventDefault();
  byId("threshold").oninput = () => {
    /** @type {RadioNodeList} */ (controls.elements.namedItem("layer")).value = "chance";
    checkThreshold();
  };
  byId("threshold").onchange = () => {
    input("threshold").value = input("threshold").placeholder = String(threshold());
    checkThreshold();
  };
  byId("events").onclick = byId("troubled").onclick = byId("sensor").onclick = followButton;
  byId("find-form").onsubmit = find;
  byId("play").onclick = playOrPause;
  byId("zoom-in").onclick = () => display.zoom(1.6);
  byId("zoom-out").onclick = () => display.zoom(1 / 1.6);
  byId("zoom-all").onclick = () => {
    display.showAll();
    chart.showAll();
  };
}

/** A node's present problems say nothing of a past map. */
function warnings() {
  const problems = scene?.past ? [] : (status?.problems ?? []);
  return [...problems, ...(scene?.warnings ?? [])];
}

/** @param {Scene} next */
function showScene(next) {
  scene = next;
  input("time").max = String(Math.max(scene.times.length - 1, 0));
  input("depth").max = String(Math.max(scene.levels.length - 1, 0));
  if (!display) start();
  const sliced = scene.times.length > 1 ? "step" : scene.levels.length > 1 ? "level" : "";
  byId("stretch-choice").hidden = !sliced || scene.axes.length === 1 || scene.scale.kind === "angle";
  byId("stretch-label").textContent = `Fit colours to this ${sliced}`;
  input("time").disabled = input("play").disabled = scene.times.length < 2;
  byId("links-choice").hidden = !scene.links || scene.axes.length === 1;
  describeScene(scene);
  listWarnings(warnings(), scene.live);
  update();
}

/** @param {Status | null} next null if the node does not answer */
function showStatus(next) {
  status = next ?? status;
  listGateways(status?.gateways ?? [], next !== null);
  listWarnings(warnings(), true);
  byId("main").hidden = false;
  byId("viewer").classList.toggle("empty", !scene);
}

addEventListener("beforeprint", () => drawForPaper(true));
addEventListener("afterprint", () => drawForPaper(false));

const content = JSON.parse(byId("content").textContent ?? "null");
document.body.classList.toggle("live", !content);
if (content) {
  unpack(content).then((unpacked) => {
    showScene(/** @type {Scene} */ (unpacked));
    byId("badge").hidden = true;
  });
} else {
  follower = new Follower(showStatus, showScene);
  follower.run();
}
