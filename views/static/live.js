// Follows a node: asks for its status every few seconds, and for its map whenever there is a new one.

import { byId } from "./dom.js";
import { unpack } from "./unpack.js";
import { clamp } from "./values.js";
import { duration } from "./words.js";

const PATIENCE = 20_000; // milliseconds, for one answer

/** @param {string} path @param {number} patience */
async function ask(path, patience) {
  const answer = await fetch(new URL(path, location.href), { signal: AbortSignal.timeout(patience) });
  if (!answer.ok) throw new Error((await answer.json()).error);
  return answer.json();
}

/** @param {string} badge @param {string | null} alarm */
function announce(badge, alarm) {
  byId("badge").hidden = false;
  byId("badge").textContent = badge;
  byId("badge").classList.toggle("bad", alarm !== null);
  byId("alarm").hidden = alarm === null;
  if (byId("alarm").textContent !== (alarm ?? "")) byId("alarm").textContent = alarm;
  document.body.classList.toggle("stale", alarm !== null);
}

/** @param {(status: Status) => void} onStatus @param {(scene: Scene) => void} onScene */
export async function follow(onStatus, onScene) {
  /** @type {string | null} */
  let shown = null;
  let [pause, madeAt] = [1000, NaN];
  for (;;) {
    try {
      /** @type {Status} */
      const status = await ask("api/status", PATIENCE / 4);
      pause = clamp(status.every * 250, 500, 3000);
      if (status.estimate !== shown && !status.stale) {
        onScene(/** @type {Scene} */ (await unpack(await ask("api/scene", PATIENCE))));
        shown = status.estimate;
      }
      if (status.estimate === shown) madeAt = Date.now() - 1000 * (status.age ?? NaN);
      onStatus(status);
      const age = status.age === null ? "" : ` · ${duration(status.age)} old`;
      announce(status.stale ? `Stale${age}` : `Live${age}`, status.stale);
    } catch (error) {
      const refused = error instanceof Error && error.name === "Error";
      const cause = refused ? error.message : "The node does not answer.";
      const age = Number.isNaN(madeAt)
        ? ""
        : ` This map is stale: it is ${duration((Date.now() - madeAt) / 1000)} old.`;
      announce(refused ? "Stale" : "Offline", cause + age);
    }
    await new Promise((wake) => setTimeout(wake, pause));
    // A page that nobody looks at must not keep a gateway's radio busy.
    if (document.hidden)
      await new Promise((wake) => document.addEventListener("visibilitychange", wake, { once: true }));
  }
}
