// What the viewers share. All text goes in as text.
"use strict";

function make(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const labelled = (text, control) => make("label", {}, text, " ", Object.assign(control, { ariaLabel: text }));
const slider = (min, max, step, value) => make("input", { type: "range", min, max, step, value });
const choice = (texts) => make("select", {}, ...texts.map((text, value) => make("option", { value, text })));
const shown = (value, digits) => (Number(value.toFixed(digits)) + 0).toFixed(digits); // with no "-0.0"

function toggle(text, style) {
  const input = make("input", { type: "checkbox", checked: true });
  const swatch = make("i", { className: "swatch" });
  if (style) swatch.style.borderTop = `3px ${style.dashed ? "dashed" : "solid"} ${style.colour}`;
  return [input, make("label", {}, input, style ? swatch : "", text)];
}

// Undoes `packed` in planes.py.
async function unpacked(text, Type) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  const inflated = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Type(await new Response(inflated).arrayBuffer());
}

// Each slab gets its rings, as lists of points.
async function withSlabs(structure) {
  const points = await unpacked(structure.points, Float32Array);
  structure.slabs = structure.ends.map(([bottom, top], slab) => {
    const rings = [[]];
    for (let i = structure.starts[slab]; i < structure.starts[slab + 1]; i++) {
      if (Number.isNaN(points[2 * i])) rings.push([]);
      else rings.at(-1).push([points[2 * i], points[2 * i + 1]]);
    }
    return { bottom, top, rings: rings.slice(0, -1) };
  });
}

// Its pixels follow its size on the page.
function penOf(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((pixels) => Math.max(pixels, 1));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const pen = canvas.getContext("2d");
  pen.reset();
  return Object.assign(pen, { font: "13px system-ui, sans-serif", textAlign: "center", textBaseline: "middle", lineJoin: "round" });
}

function stroke(pen, path, colour, width, isDashed) {
  pen.setLineDash(isDashed ? [6, 4] : []);
  Object.assign(pen, { strokeStyle: colour, lineWidth: width }).stroke(path);
}

// A reader who is only scrolling the page past a picture has not moved the pointer on it.
function turnWithWheel(picture, range) {
  let [isAimed, pixels] = [false, 0];
  picture.addEventListener("pointermove", () => (isAimed = true));
  picture.addEventListener("pointerleave", () => (isAimed = false));
  const turn = (event) => {
    if (!isAimed || event.ctrlKey) return;
    event.preventDefault();
    pixels += event.deltaY * (event.deltaMode ? 40 : 1);
    if (Math.abs(pixels) < 40) return;
    range.valueAsNumber -= Math.sign(pixels);
    pixels = 0;
    range.dispatchEvent(new Event("input", { bubbles: true }));
  };
  picture.addEventListener("wheel", turn, { passive: false });
}
