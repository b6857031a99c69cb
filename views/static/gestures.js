// Turns what a mouse, fingers and keys do on a canvas into pointing, tapping, panning and zooming.

const SLIP = 5; // pixels that a tap may move

/** @type {Record<string, Point>} */
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

/** @param {Point} a @param {Point} b */
const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

/** @param {HTMLCanvasElement} canvas @param {Handling} handling */
export function handle(canvas, handling) {
  /** @type {Map<number, Point>} */
  const held = new Map();
  let moved = 0;

  /** @param {MouseEvent} event @returns {Point} */
  const position = (event) => {
    const box = canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };

  canvas.onpointerdown = (event) => {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    moved = held.size ? Infinity : 0;
    held.set(event.pointerId, position(event));
  };
  canvas.onpointermove = (event) => {
    const [at, before] = [position(event), held.get(event.pointerId)];
    if (!before) return handling.point(at);
    const other = [...held].find(([id]) => id !== event.pointerId)?.[1];
    held.set(event.pointerId, at);
    moved += apart(at, before);
    if (moved < SLIP) return;
    const scrolls = event.pointerType === "touch" && !other && getComputedStyle(canvas).touchAction === "pan-y";
    if (scrolls && Math.abs(at[1] - before[1]) > Math.abs(at[0] - before[0])) return;
    handling.point(null);
    handling.pan([(at[0] - before[0]) / held.size, scrolls ? 0 : (at[1] - before[1]) / held.size]);
    if (other && apart(before, other) > 0) {
      handling.zoom(apart(at, other) / apart(before, other), [(at[0] + other[0]) / 2, (at[1] + other[1]) / 2]);
    }
  };
  canvas.onpointerup = (event) => {
    if (!held.delete(event.pointerId) || moved >= SLIP) return;
    handling.point(position(event));
    handling.tap(position(event), event.pointerType === "touch");
  };
  // One finger may scroll the page. Two are always for the canvas.
  canvas.addEventListener(
    "touchmove",
    (event) => event.touches.length > 1 && event.cancelable && event.preventDefault(),
    { passive: false },
  );
  canvas.onpointercancel = (event) => held.delete(event.pointerId);
  canvas.onpointerleave = (event) => event.pointerType === "touch" || handling.point(null);
  canvas.onblur = () => handling.point(null);
  canvas.onwheel = (event) => {
    event.preventDefault();
    handling.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), position(event));
  };
  canvas.onkeydown = (event) => {
    if (!event.ctrlKey && !event.metaKey && !event.altKey && press(event, handling)) event.preventDefault();
  };
}

/** Whether the key has a meaning here.
 * @param {KeyboardEvent} event @param {Handling} handling */
function press({ key, shiftKey }, handling) {
  if (key in ARROWS) handling.step(ARROWS[key], shiftKey);
  else if (key === "+" || key === "=") handling.zoom(1.5);
  else if (key === "-") handling.zoom(1 / 1.5);
  else if (key === "0") handling.showAll();
  else if (key === "Enter") handling.enter();
  else if (key === "Escape") handling.point(null);
  else return false;
  return true;
}
