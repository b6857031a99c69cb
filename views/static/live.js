// Follows a node: asks for its status every few seconds, for its map whenever there is a new one, and once for its plan.

import { byId, showSign, writeLines } from "./dom.js";
import { PastControls } from "./past.js";
import { unpack } from "./unpack.js";
import { clamp } from "./values.js";
import { duration } from "./words.js";

const PATIENCE = 20_000; // milliseconds of silence. An answer that keeps coming may take as long as the link needs.
const ADVISED = 5; // new sensors

/** The node answered, but not with what was asked. */
class Refusal extends Error {}

/** @param {number} milliseconds */
const sleep = (milliseconds) => new Promise((wake) => setTimeout(wake, milliseconds));

/** @param {string} path @param {number} patience @param {(share: number) => void} [progress] */
async function download(path, patience, progress) {
  const request = new AbortController();
  let timer = setTimeout(() => request.abort(), patience);
  try {
    const answer = await fetch(new URL(path, location.href), { signal: request.signal });
    if (!answer.ok) throw new Refusal((await answer.json()).error);
    if (!answer.body) return new Blob();
    const [reader, size] = [answer.body.getReader(), Number(answer.headers.get("Content-Length"))];
    const parts = [];
    let received = 0;
    for (let part = await reader.read(); !part.done; part = await reader.read()) {
      clearTimeout(timer);
      timer = setTimeout(() => request.abort(), patience);
      parts.push(part.value);
      received += part.value.length;
      progress?.(size ? Math.min(received / size, 1) : 0);
    }
    return new Blob(parts, { type: answer.headers.get("Content-Type") ?? "" });
  } finally {
    clearTimeout(timer);
  }
}

/** Null for an answer with no content. @param {string} path @param {number} patience */
const ask = async (path, patience) => JSON.parse((await (await download(path, patience)).text()) || "null");

/** @param {string} badge @param {"" | "bad" | "waiting" | "past"} mood @param {Alarm | null} alarm */
function announce(badge, mood, alarm) {
  byId("badge").textContent = badge;
  byId("badge").className = mood;
  byId("alarm").hidden = !alarm;
  writeLines(byId("alarm"), "p", alarm ? [alarm.text, alarm.cause ?? ""].filter(Boolean) : []);
  document.body.classList.toggle("stale", alarm !== null);
}

/** Keeps one node's map on the page. */
export class Follower {
  past = new PastControls(() => this.#wake());
  #wake = () => {};
  /** The version of the present estimate that is shown, or the time of a past one. @type {string | number | null} */
  #shown = null;
  #madeAt = NaN;
  /** @type {Scene | null} */
  #scene = null;
  /** The plan's address at the node, and its copy in the browser once that has come.
   * @type {{ address: string | null, copy: string | null }} */
  #plan = { address: null, copy: null };

  /** @param {(status: Status | null) => void} onStatus which gets null while the node does not answer
   * @param {(scene: Scene) => void} onScene */
  constructor(onStatus, onScene) {
    this.onStatus = onStatus;
    this.onScene = onScene;
  }

  /** Where more sensors would help, by the node's present estimate. @returns {Promise<Advice>} */
  advise() {
    return ask(`api/placement?add=${ADVISED}`, PATIENCE);
  }

  async run() {
    let pause = 1000;
    for (;;) {
      const woken = new Promise((wake) => {
        this.#wake = () => wake(null);
      });
      try {
        /** @type {Status} */
        const status = await ask("api/status", PATIENCE / 2);
        pause = clamp(status.every * 250, 500, 3000);
        this.past.offer(status);
        this.onStatus(status);
        await (this.past.time === null ? this.#catchUp(status) : this.#lookBack(this.past.time));
      } catch (error) {
        this.#giveUp(error);
      }
      await Promise.race([sleep(pause), woken]);
      // A page that nobody looks at must not keep a gateway's radio busy.
      if (document.hidden)
        await new Promise((wake) => document.addEventListener("visibilitychange", wake, { once: true }));
    }
  }

  /** @param {Status} status */
  async #catchUp(status) {
    const madeAt = Date.now() - 1000 * (status.age ?? NaN);
    if (status.estimate !== this.#shown && !status.stale) {
      if (typeof this.#shown !== "string") announce("Loading the map…", "waiting", null);
      const packed = await ask("api/scene", PATIENCE);
      if (!packed) return this.#wake(); // an estimate has failed meanwhile, and the next status tells of it
      this.#show(/** @type {Scene} */ (await unpack(packed)));
      this.#shown = status.estimate;
    }
    if (status.estimate === this.#shown) this.#madeAt = madeAt;
    const age = this.#age ? ` · ${this.#age} old` : "";
    if (status.stale) announce(`Stale${age}`, "bad", status.stale);
    else announce(`Live${age}`, "", null);
  }

  /** @param {number} time */
  async #lookBack(time) {
    if (time !== this.#shown) {
      announce("Loading the map…", "waiting", null);
      this.#show(/** @type {Scene} */ (await unpack(await ask(`api/scene?time=${time}`, PATIENCE))));
      [this.#shown, this.#madeAt] = [time, Date.now() - 1000 * (this.past.latest - time)];
    }
    announce(`Past · ${this.#age} ago`, "past", null);
  }

  /** @param {unknown} error */
  #giveUp(error) {
    const stale = this.#age ? ` This map is stale: it is ${this.#age} old.` : "";
    if (error instanceof Refusal) {
      announce("Stale", "bad", { text: `The node cannot give that map.${stale}`, cause: error.message });
    } else {
      this.onStatus(null);
      const cause = `Check your own connection, then the power and network of the gateway at ${location.host}.`;
      announce("Offline", "bad", { text: `The node does not answer.${stale}`, cause });
    }
  }

  /** Of the map that is shown, if there is one. */
  get #age() {
    return Number.isNaN(this.#madeAt) ? "" : duration((Date.now() - this.#madeAt) / 1000);
  }

  /** The map does not wait for its plan. @param {Scene} scene */
  #show(scene) {
    this.#scene = scene;
    const address = scene.background.plan;
    if (address !== this.#plan.address) {
      this.#plan = { address, copy: null };
      if (address) this.#fetchPlan(address);
    }
    this.onScene({ ...scene, background: { ...scene.background, plan: this.#plan.copy } });
  }

  /** @param {string} address */
  async #fetchPlan(address) {
    const plan = this.#plan;
    const progress = (/** @type {number} */ share) => showSign(`Loading the floor plan: ${Math.floor(100 * share)}%`);
    while (plan === this.#plan && !plan.copy) {
      try {
        progress(0);
        plan.copy = URL.createObjectURL(await download(address, PATIENCE, progress));
      } catch {
        showSign("The floor plan did not load. Trying again…");
        await sleep(PATIENCE / 4);
      }
    }
    showSign("");
    if (this.#scene) this.#show(this.#scene);
  }
}
