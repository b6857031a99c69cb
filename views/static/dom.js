// The few ways in which the page is written to. Users' text only ever becomes a text node.

const PRINTED = 3; // dots on paper for a CSS pixel
/** @type {(() => void)[]} */
const drawers = [];

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
export const input = (id) => /** @type {HTMLInputElement} */ (byId(id));
/** @param {string} id */
export const canvasOf = (id) => /** @type {HTMLCanvasElement} */ (byId(id));
/** @param {HTMLCanvasElement} canvas */
export const penOf = (canvas) => /** @type {Pen} */ (canvas.getContext("2d"));

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {(string | Node)[]} children
 */
export function make(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

/** Leaves equal children alone, so that a screen reader does not repeat them, and focus and selection stay.
 * @param {HTMLElement} parent @param {HTMLElement[]} children */
export function write(parent, children) {
  while (parent.children.length > children.length) parent.lastElementChild?.remove();
  children.forEach((child, at) => {
    const present = parent.children[at];
    if (!present) parent.append(child);
    else if (!present.isEqualNode(child)) present.replaceWith(child);
  });
}

/** @param {HTMLElement} parent @param {"p" | "li"} tag @param {string[]} lines */
export function writeLines(parent, tag, lines) {
  write(
    parent,
    lines.map((line) => make(tag, line)),
  );
}

/** Says on the map what became of its background. With no text the sign is hidden.
 * @param {string} text */
export function showSign(text) {
  byId("background-sign").hidden = !text;
  byId("background-sign").textContent = text;
}

export const isPrinting = () => document.body.classList.contains("printing");

/** Clears a canvas, and gives a pen that draws sharply in CSS pixels.
 * @param {HTMLCanvasElement} canvas @param {Point} size */
export function freshPen(canvas, [width, height] = [canvas.clientWidth, canvas.clientHeight]) {
  const sharpness = isPrinting() ? PRINTED : devicePixelRatio;
  canvas.width = Math.round(width * sharpness);
  canvas.height = Math.round(height * sharpness);
  const pen = penOf(canvas);
  pen.scale(sharpness, sharpness);
  pen.font = `11.5px ${getComputedStyle(document.body).fontFamily}`;
  pen.lineJoin = "round";
  return pen;
}

/** Shows a readout beside a position, within its parent. With no lines it is hidden.
 * @param {HTMLElement} box @param {Point} at @param {string[]} lines */
export function showReadout(box, [x, y], lines) {
  box.hidden = !lines.length;
  writeLines(box, "p", lines);
  const { clientWidth, clientHeight } = /** @type {HTMLElement} */ (box.parentElement);
  const [width, height] = [box.offsetWidth, box.offsetHeight];
  const left = Math.max(4, x + 20 + width < clientWidth ? x + 16 : x - 16 - width);
  const top = Math.min(y > height + 18 ? y - height - 14 : y + 14, clientHeight - height - 4);
  box.style.setProperty("--left", `${left}px`); // which a phone's style does not use
  box.style.setProperty("--top", `${top}px`);
}

/** A function that has `draw` called once before the next frame, however often it is called.
 * @param {() => void} draw */
export function oncePerFrame(draw) {
  let due = false;
  drawers.push(draw);
  return () => {
    if (due) return;
    due = true;
    requestAnimationFrame(() => {
      due = false;
      draw();
    });
  };
}

/** No frame comes between the call to print and the printing, so all is drawn at once, in the sizes of the paper.
 * @param {boolean} printing */
export function drawForPaper(printing) {
  document.body.classList.toggle("printing", printing);
  for (const draw of drawers) draw();
}
