// What lies under the field: a floor plan, or map tiles. Nothing is fetched unless the user named an address.

import { showSign } from "./dom.js";
import { clamp } from "./values.js";
import { mercator } from "./view.js";

/** @typedef {import("./view.js").View} View */

const KEPT = 300; // images
const DEEPEST = 19; // level of tiles

/** @type {Map<string, HTMLImageElement>} */
const images = new Map();

const FROM_DISK = location.protocol === "file:";
const NO_TILES = FROM_DISK
  ? "No map tiles: some servers, such as OpenStreetMap's, refuse a page that is opened from disk. " +
    "Run “python -m http.server -b 127.0.0.1” in its folder, and open the address that it prints."
  : "Some map tiles did not load. Check your connection, and web.tiles.";

/** The image if it is there. Else it is sent for, and `loaded` is called when it comes.
 * @param {string} address @param {() => void} loaded @param {string} sorry what to say if it does not */
function imageAt(address, loaded, sorry) {
  const onerror = () => showSign(sorry);
  const image = images.get(address) ?? Object.assign(new Image(), { onload: loaded, onerror, src: address });
  images.delete(address);
  images.set(address, image);
  if (images.size > KEPT) images.delete([...images.keys()][0]);
  return image.complete && image.naturalWidth ? image : null;
}

/** @param {Pen} pen @param {View} view @param {Scene["background"]} background @param {() => void} loaded */
export function drawPlan(pen, view, { plan, corners }, loaded) {
  const image = plan && imageAt(plan, loaded, "The floor plan is no image that this browser can read.");
  if (!image) return;
  const [lowerLeft, , upperRight, upperLeft] = corners.map((corner) => view.pixel(...corner));
  const [left, top] = upperLeft;
  pen.save();
  pen.transform(upperRight[0] - left, upperRight[1] - top, lowerLeft[0] - left, lowerLeft[1] - top, left, top);
  pen.drawImage(image, 0, 0, 1, 1);
  pen.restore();
}

/** @param {Pen} pen @param {View} view @param {string} pattern @param {() => void} loaded */
export function drawTiles(pen, view, pattern, loaded) {
  // Its policy asks for a Referer, which such a page cannot send. It refuses with a picture, so no error would tell.
  if (FROM_DISK && /^https?:\/\/([^/]*\.)?(openstreetmap|osm)\.org\//.test(pattern)) return showSign(NO_TILES);
  const [[west, north], [east, south]] = [view.place([0, 0]), view.place(view.size)];
  const level = clamp(Math.round(Math.log2((360 * view.size[0]) / (east - west) / 256)), 0, DEEPEST);
  const count = 2 ** level;
  const side = 360 / count;
  const rowOf = (/** @type {number} */ lat) => Math.floor((180 - mercator(lat)) / side);
  for (let row = rowOf(north); row <= rowOf(south); row++) {
    for (let column = Math.floor((west + 180) / side); column * side - 180 < east; column++) {
      const numbers = { z: level, x: ((column % count) + count) % count, y: row };
      const address = pattern.replace(/\{([xyz])\}/g, (_, /** @type {"x"} */ name) => String(numbers[name]));
      const image = imageAt(address, loaded, NO_TILES);
      const [left, right] = [column, column + 1].map((edge) => Math.round(view.across(edge * side - 180)));
      const [top, bottom] = [row, row + 1].map((edge) => Math.round(view.downTo(180 - edge * side)));
      if (image) pen.drawImage(image, left, top, right - left, bottom - top);
    }
  }
}
