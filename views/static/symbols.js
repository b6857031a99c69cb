// The symbols of sensors. Their states differ in shape, so that none is told by colour alone.

export const INK = "#1c2330";
export const SOFT = "#576074";
export const ACCENT = "#2553b8";
export const ALARM = "#d6350a";

/** Strokes a path, or else the pen's own, over a white line, so that it shows on any colour.
 * @param {Pen} pen @param {string} colour @param {number} width @param {Path2D} [path] */
export function strokeOnWhite(pen, colour, width, path) {
  const stroke = () => (path ? pen.stroke(path) : pen.stroke());
  pen.strokeStyle = "white";
  pen.lineWidth = Math.max(2.2 * width, Math.min(width + 1.8, 3 * width));
  stroke();
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  stroke();
}

/** @param {Pen} pen @param {string} text @param {number} x @param {number} y */
export function writeOnWhite(pen, text, x, y, colour = INK) {
  pen.strokeStyle = "#fffd";
  pen.lineWidth = 3;
  pen.strokeText(text, x, y);
  pen.fillStyle = colour;
  pen.fillText(text, x, y);
}

/** @param {Pen} pen @param {Point} at @param {number} radius */
export function circle(pen, [x, y], radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
}

/** @param {Pen} pen @param {Point} at @param {number} radius */
function diamond(pen, [x, y], radius) {
  const reach = 1.45 * radius;
  pen.beginPath();
  pen.lineTo(x, y - reach);
  pen.lineTo(x + reach, y);
  pen.lineTo(x, y + reach);
  pen.lineTo(x - reach, y);
  pen.closePath();
}

/** @param {Pen} pen @param {Point} at @param {number} state @param {number} radius @param {string} fill */
export function drawSymbol(pen, at, state, radius, fill, reference = false) {
  const [x, y] = at;
  const reach = radius * (state === 3 ? 1.25 : 0.9);
  if (state <= 1) {
    const shape = reference ? diamond : circle;
    shape(pen, at, radius);
    strokeOnWhite(pen, INK, Math.min(radius / 3.2, 2));
    pen.fillStyle = fill;
    shape(pen, at, radius * 0.93);
    pen.fill();
    if (state === 0) return;
    circle(pen, at, radius * 1.6 + 1);
  } else if (state === 2) {
    pen.beginPath();
    for (const side of [-reach, reach]) {
      pen.moveTo(x - reach, y - side);
      pen.lineTo(x + reach, y + side);
    }
  } else {
    pen.beginPath();
    if (state >= 4) pen.rect(x - reach, y - reach, 2 * reach, 2 * reach);
    else
      for (const turn of [0, 1, 2]) pen.lineTo(x + reach * Math.sin(turn * 2.094), y - reach * Math.cos(turn * 2.094));
    pen.closePath();
  }
  strokeOnWhite(pen, state === 3 || state === 5 ? SOFT : ALARM, Math.min(radius / 2.5, 2));
}
