// Undoes `pack` and `pack_texts` of page.py.

/** @param {string} text base64 of deflated bytes */
async function inflate(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = letters.charCodeAt(at);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/** @param {{ planes: string, width: number, centre: number, spread: number }} packed */
async function numbers({ planes, width, centre, spread }) {
  const bytes = await inflate(planes);
  const size = bytes.length / width;
  const words = new Uint32Array(size);
  for (let plane = 0; plane < width; plane++) {
    for (let at = 0; at < size; at++) words[at] |= bytes[plane * size + at] << (24 - 8 * plane);
  }
  const values = new Float64Array(new Float32Array(words.buffer));
  for (let at = 0; at < size; at++) values[at] = centre + spread * values[at];
  return values;
}

/** The same tree, with each packed array in it unpacked.
 * @param {unknown} part @returns {Promise<unknown>} */
export async function unpack(part) {
  if (part === null || typeof part !== "object" || Array.isArray(part)) return part;
  if ("planes" in part) return numbers(/** @type {Parameters<typeof numbers>[0]} */ (part));
  if ("texts" in part) return JSON.parse(new TextDecoder().decode(await inflate(String(part.texts))));
  const entries = Object.entries(part).map(async ([key, value]) => [key, await unpack(value)]);
  return Object.fromEntries(await Promise.all(entries));
}
