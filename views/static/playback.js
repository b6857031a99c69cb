// Plays a trace on the network's graph. Users' text only ever becomes a text node.

/**
 * Times are in microseconds, and each list is in their order.
 * @typedef {[time: number, from: number, to: number[], delays: number[], name: string, phase: string,
 *   bytes: number, text: string]} Sent
 * @typedef {[time: number, agent: number, round: number, gamma: string, z: string]} Iterate
 * @typedef {[time: number, agent: number, state: string]} Change
 * @typedef {{agents: string[], places: number[][], links: number[][], span: number[], messages: Sent[],
 *   iterates: Iterate[], states: Change[], repeats: number[][], thinned: Record<string, number[]>, cuts: number}} Played
 */

const LOST = -1;
const COLOURS = ["#2553b8", "#e08a00", "#1b8a5a", "#8e44ad", "#0097a7", "#8d6e63", "#c2185b", "#7c8a00", "#576074"];
const ALARM = "#d6350a";
const MOST_DRAWN = 1500;
const MOST_LISTED = 300;
/** @type {Record<string, string>} */
const KINDS = {
  messages: "messages sent",
  iterates: "iterates",
  states: "changes of phase",
  repeats: "repeats",
  links: "links",
};

/** @param {string} id */
const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @type {Played} */
const trace = JSON.parse(part("content").textContent ?? "");
const slider = /** @type {HTMLInputElement} */ (part("time"));
const [first, last] = trace.span;
const places = trace.places.map(([x, y]) => [1000 * x, 1000 * (1 - y)]);
const radius = Math.max(4, Math.min(16, 130 / Math.sqrt(places.length)));
// However quick a message is, it stays in sight for this long.
const shortest = Math.max((last - first) / 2000, 1);
const longest = trace.messages.reduce((most, sent) => Math.max(most, ...sent[3]), shortest);
const usual = Math.max(trace.messages.find((sent) => sent[3][0] > 0)?.[3][0] ?? 0, shortest);
const phases = [...new Set([...trace.states.map((change) => change[2]), ...trace.messages.map((sent) => sent[5])])];
const states = byAgent(trace.states);
const iterates = byAgent(trace.iterates);
let now = first;
let playing = false;

/** @template {Change | Iterate} Item @param {Item[]} items */
function byAgent(items) {
  const lists = places.map(() => /** @type {Item[]} */ ([]));
  for (const item of items) lists[item[1]].push(item);
  return lists;
}

/** How many of the items have a time up to this one. @param {(Sent | Change | Iterate | number[])[]} items
 * @param {number} time */
function countUntil(items, time) {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (items[middle][0] <= time) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** @param {string} phase */
const colourOf = (phase) =>
  ["crashed", "failed"].includes(phase) ? ALARM : COLOURS[phases.indexOf(phase) % COLOURS.length];
/** @param {number} time */
const seconds = (time) => `${(time / 1e6).toFixed(3)} s`;
/** @param {number} agent */
const stateOf = (agent) => states[agent][countUntil(states[agent], now) - 1]?.[2] ?? "not recorded";
/** @param {number} agent @returns {Iterate | undefined} */
const iterateOf = (agent) => iterates[agent][countUntil(iterates[agent], now) - 1];

/** @param {string} tag @param {Record<string, string | number>} attributes @param {() => string} [told] */
function shape(tag, attributes, told) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  if (told) element.addEventListener("pointerover", () => part("pointed").replaceChildren(told()));
  return element;
}

/** @param {string} tag @param {(string | Node)[]} children */
function holding(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

/** @param {number} agent */
function aboutAgent(agent) {
  const iterate = iterateOf(agent);
  const lines = iterate ? [`round ${iterate[2]}`, `γ: ${iterate[3]}`, `z: ${iterate[4]}`] : ["no iterate yet"];
  return [`Agent ${trace.agents[agent]} at ${seconds(now)}: ${stateOf(agent)}`, ...lines].join("\n");
}

/** @param {Sent} sent @param {number} place */
function aboutMessage([time, from, to, delays, name, phase, bytes, text], place) {
  const delay = delays[place];
  let fate = delay === LOST ? "never arrived" : `arrived after ${seconds(delay)}`;
  if (delay < LOST) fate = "its receiver is not in the trace";
  const route = `${name} from ${trace.agents[from]} to ${trace.agents[to[place]]}`;
  return `${route}\n${phase}, ${bytes} bytes, sent at ${seconds(time)}, ${fate}\n\n${text}`;
}

function drawMessages() {
  const dots = [];
  const begun = trace.messages.slice(countUntil(trace.messages, now - longest - 1), countUntil(trace.messages, now));
  for (const sent of begun) {
    const [time, from, to, delays] = sent;
    for (const [place, peer] of to.entries()) {
      const lost = delays[place] === LOST;
      const gone = (now - time) / (delays[place] < 0 ? usual : Math.max(delays[place], shortest));
      if (gone >= 1) continue;
      // It leaves from beside its sender, and one that is lost gets half way.
      const share = 0.2 + (lost ? 0.3 : 0.6) * gone;
      const [cx, cy] = places[from].map((start, axis) => start + share * (places[peer][axis] - start));
      const look = { cx, cy, r: 0.4 * radius + 2, fill: colourOf(sent[5]), class: lost ? "message lost" : "message" };
      dots.push(shape("circle", look, () => aboutMessage(sent, place)));
    }
  }
  part("messages").replaceChildren(...dots.slice(-MOST_DRAWN));
  const repeats = trace.repeats.slice(countUntil(trace.repeats, now - usual), countUntil(trace.repeats, now));
  part("repeats").replaceChildren(
    ...repeats.map(([, from, to]) => {
      const [[x1, y1], [x2, y2]] = [places[from], places[to]];
      return shape("line", { x1, y1, x2, y2 });
    }),
  );
}

const circles = places.map(([cx, cy], agent) => shape("circle", { cx, cy, r: radius }, () => aboutAgent(agent)));

/** @param {number} time */
function show(time) {
  now = Math.min(Math.max(time, first), last);
  slider.value = String(now);
  part("clock").textContent = seconds(now);
  for (const [agent, circle] of circles.entries()) {
    const state = stateOf(agent);
    circle.setAttribute("fill", colourOf(state) ?? "#fff");
    circle.setAttribute("class", ["crashed", "failed"].includes(state) ? `agent ${state}` : "agent");
  }
  const rows = trace.agents.slice(0, MOST_LISTED).map((id, agent) => {
    const cells = [id, stateOf(agent), ...(iterateOf(agent)?.slice(2) ?? [])];
    return holding("tr", ...cells.map((cell) => holding("td", String(cell))));
  });
  part("iterates").replaceChildren(...rows);
  drawMessages();
}

/** @param {boolean} wanted */
function play(wanted) {
  playing = wanted;
  part("play").textContent = playing ? "Pause" : "Play";
}

/** @param {number} before the time of the last frame, in milliseconds */
function animate(before) {
  requestAnimationFrame((moment) => {
    const whole = 1000 * Number(/** @type {HTMLSelectElement} */ (part("speed")).value);
    if (playing) show(now + ((last - first) * Math.max(moment - before, 0)) / whole);
    if (playing && now >= last) play(false);
    animate(moment);
  });
}

/** The band over the slider: each phase from when an agent first enters it, and a mark for each crash. */
function drawPhases() {
  const along = (/** @type {number} */ time) => (time - first) / (last - first || 1);
  const entered = new Set();
  const [bands, crashes] = [/** @type {Element[]} */ ([]), /** @type {Element[]} */ ([])];
  for (const [time, , state] of trace.states) {
    const look = { x: along(time), y: 0, height: 1, fill: colourOf(state) };
    if (state === "crashed") crashes.push(shape("rect", { ...look, width: 0.004 }));
    else if (state === "start" ? entered.size !== 1 : !entered.has(state)) {
      if (state === "start") entered.clear();
      entered.add(state);
      bands.push(shape("rect", { ...look, width: 1 - look.x }));
    }
  }
  part("phases").append(...bands, ...crashes);
}

function drawWhatStays() {
  part("links").setAttribute("d", trace.links.map(([a, b]) => `M${places[a]}L${places[b]}`).join(""));
  part("agents").append(...circles);
  for (const [agent, [x, y]] of (places.length <= 40 ? places : []).entries()) {
    const label = shape("text", { x: x - radius, y: y - radius - 5 });
    label.textContent = trace.agents[agent];
    part("agents").append(label);
  }
  const keys = phases.filter((phase) => colourOf(phase) !== ALARM).map((phase) => ["●", phase, colourOf(phase)]);
  keys.push(["○", "lost, crashed or failed", ALARM], ["╌", "sent again", ALARM]);
  for (const [sign, name, colour] of keys) {
    const mark = holding("span", `${sign} `);
    mark.style.color = colour;
    part("legend").append(holding("li", mark, name));
  }
  const thinned = Object.entries(trace.thinned).map(
    ([kind, [stride, count]]) => `1 in ${stride} of the ${count.toLocaleString("en")} ${KINDS[kind]}`,
  );
  const notes = [thinned.length ? `Thinned to fit: it shows ${thinned.join(", and ")}.` : "Nothing was thinned."];
  if (thinned.length) notes.push("--since and --until give a part in full.");
  if (places.length > MOST_LISTED) notes.push(`The table lists the first ${MOST_LISTED} agents.`);
  if (trace.cuts) notes.push("The trace is cut off.");
  part("thinned").textContent = `${places.length} agents, over ${seconds(last - first)}. ${notes.join(" ")}`;
  drawPhases();
}

/** @param {number} time */
function goTo(time) {
  play(false);
  show(time);
}

[slider.min, slider.max] = [String(first), String(last)];
slider.addEventListener("input", () => goTo(Number(slider.value)));
part("next").addEventListener("click", () => goTo(trace.messages[countUntil(trace.messages, now)]?.[0] ?? last));
part("back").addEventListener("click", () =>
  goTo(trace.messages[countUntil(trace.messages, now - 1) - 1]?.[0] ?? first),
);
part("play").addEventListener("click", () => {
  if (now >= last) show(first);
  play(!playing);
});
drawWhatStays();
show(first);
animate(performance.now());

export {};
