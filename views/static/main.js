// Holds what is shown and what the viewer has chosen, and ties the controls to them.

import { byId, canvasOf, input, writeLines } from "./dom.js";
import { showLegend } from "./legend.js";
import { follow } from "./live.js";
import { FieldMap } from "./map.js";
import { describePicked, describeScene, list, listGateways } from "./panel.js";
import { Profile } from "./profile.js";
import { showSeries } from "./series.js";
import { unpack } from "./unpack.js";
import { clamp, extent, stretched } from "./values.js";
import { moment } from "./words.js";

/** @type {Scene} */
let scene;
/** @type {Display} */
let display;
/** @type {Status | null} */
let status = null;
/** By its id, since a live network's sensors can change. @type {string | null} */
let picked = null;
/** The last search found no sensor, and none has been picked since. */
let missed = false;
let player = 0;

const controls = /** @type {HTMLFormElement} */ (byId("controls"));

/** @returns {Choice} */
function chosen() {
  const threshold = input("threshold").valueAsNumber;
  return {
    layer: /** @type {Layer} */ (new FormData(controls).get("layer")),
    threshold: Number.isNaN(threshold) ? scene.threshold : threshold,
    step: input("time").valueAsNumber,
    level: input("depth").valueAsNumber,
    sensors: input("show-sensors").checked,
    links: input("show-links").checked,
    fade: input("fade").checked,
    opacity: byId("opacity-choice").hidden ? 1 : input("opacity").valueAsNumber / 100,
    picked: picked === null ? -1 : scene.sensors.ids.indexOf(picked),
  };
}

function update() {
  const choice = chosen();
  const time = scene.times[choice.step];
  const forecast = scene.ahead !== null && time >= scene.ahead ? "Forecast for " : "";
  labelSlider("time", time === undefined ? "" : forecast + moment(time));
  labelSlider("depth", scene.levels[choice.level] ?? "");
  const coloured = input("stretch").checked ? stretched(scene, choice) : scene;
  display.show(coloured, choice);
  showLegend(coloured, choice);
  if (missed) writeLines(byId("sensor"), "p", ["No sensor on this page has that id."]);
  else describePicked(scene, choice);
  showSeries(scene, choice, status, goTo);
}

/** @param {"time" | "depth"} id @param {string} text */
function labelSlider(id, text) {
  byId(`${id}-row`).hidden = !text;
  byId(`${id}-label`).textContent = text;
  byId(id).setAttribute("aria-valuetext", text);
}

/** @param {number} sensor its row, or -1 for none @param {boolean} searched */
function pick(sensor, searched = false) {
  picked = scene.sensors.ids[sensor] ?? null;
  missed = searched && picked === null;
  update();
}

/** @param {number} sensor */
function reveal(sensor) {
  input("depth").valueAsNumber = scene.sensors.level?.[sensor] ?? 0;
  pick(sensor);
  display.reveal(sensor);
}

/** @param {number} time */
function goTo(time) {
  const away = scene.times.map((step) => Math.abs(step - time));
  input("time").valueAsNumber = Math.max(away.indexOf(extent(away)[0]), 0);
  update();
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
  const [{ ids }, wanted] = [scene.sensors, input("find").value];
  const exact = ids.indexOf(wanted);
  const row = exact >= 0 ? exact : ids.findIndex((id) => id.toLowerCase().includes(wanted.trim().toLowerCase()));
  if (row >= 0) reveal(row);
  else pick(-1, true);
}

/** Sets up for the first scene. Later ones, from a live node, keep the viewer's choices. */
function start() {
  const flat = scene.axes.length === 1;
  display = new (flat ? Profile : FieldMap)(canvasOf("map"), byId("readout"), pick);
  byId("main").hidden = false;
  byId("chance-choice").hidden = byId("threshold-choice").hidden = scene.scale.kind === "angle";
  byId("opacity-choice").hidden = !scene.background.plan && !scene.background.tiles;
  byId("fade-choice").hidden = flat;
  input("threshold").valueAsNumber = scene.threshold;
  input("time").valueAsNumber = scene.times.findLastIndex((time) => time < (scene.ahead ?? Infinity));
  input("depth").valueAsNumber = scene.levels.length >> 1;
  controls.oninput = byId("time").oninput = byId("depth").oninput = update;
  controls.onsubmit = (event) => event.preventDefault();
  byId("threshold").oninput = () => {
    /** @type {RadioNodeList} */ (controls.elements.namedItem("layer")).value = "chance";
  };
  byId("find-form").onsubmit = find;
  byId("play").onclick = playOrPause;
  byId("zoom-in").onclick = () => display.zoom(1.6);
  byId("zoom-out").onclick = () => display.zoom(1 / 1.6);
  byId("zoom-all").onclick = () => display.showAll();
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
  describeScene(scene, reveal);
  list("warnings", [...new Set([...(status?.problems ?? []), ...scene.warnings])]);
  update();
}

/** @param {Status} next */
function showStatus(next) {
  status = next;
  listGateways(status.gateways);
  list("warnings", [...new Set([...status.problems, ...(scene?.warnings ?? [])])]);
  byId("main").hidden = false;
  byId("viewer").classList.toggle("empty", !scene);
  if (scene) showSeries(scene, chosen(), status, goTo);
}

const content = JSON.parse(byId("content").textContent ?? "null");
if (content) unpack(content).then((unpacked) => showScene(/** @type {Scene} */ (unpacked)));
else follow(showStatus, showScene);
