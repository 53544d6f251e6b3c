// Three linked planes through one or more doses. Axes are numbered 0, 1, 2 for DICOM's x, y, z.
"use strict";

const PLANES = [
  { name: "Axial", normal: 2, across: 0, down: 1, way: 1, letters: "RLAP" },
  { name: "Coronal", normal: 1, across: 0, down: 2, way: -1, letters: "RLSI" },
  { name: "Sagittal", normal: 0, across: 1, down: 2, way: -1, letters: "APSI" },
];
const WINDOWS = { Lung: [-1200, 200], Bone: [-400, 1500], Brain: [-10, 90] };
const MOVES = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

async function withValues(volume) {
  const steps = (volume.values = await unpacked(volume.values, Uint16Array));
  for (let i = 1; i < steps.length; i++) steps[i] += steps[i - 1];
  volume.strides = [1, volume.axes[0].length, volume.axes[0].length * volume.axes[1].length];
}

// The voxel at or below a position, and the weight of the next. Past the outer half voxel, the weight is NaN.
function between(axis, mm, isNearest) {
  const last = axis.length - 1;
  const reach = (a, b) => (last ? Math.abs(axis[a] - axis[b]) / 2 : 0.5) + 1e-3;
  if (mm < axis[0] - reach(0, 1) || mm > axis[last] + reach(last, last - 1)) return [0, NaN];
  const low = Math.max(Math.min(axis.findLastIndex((centre) => centre <= mm), last - 1), 0);
  const weight = last ? Math.min(Math.max((mm - axis[low]) / (axis[low + 1] - axis[low]), 0), 1) : 0;
  return [low, isNearest ? Math.round(weight) : weight];
}

// A mix of volumes on one grid, at rows and columns of positions in a plane.
function sampled(volumes, shares, { normal, across, down }, at, columns, rows, isNearest) {
  const { axes, strides } = volumes[0];
  const [width, height] = [axes[across].length, axes[down].length];
  const [slice, part] = between(axes[normal], at, isNearest);
  const plane = new Float32Array((width + 1) * (height + 1));
  volumes.forEach(({ values, least, step }, n) => {
    const [share, next] = [shares[n], part ? strides[normal] : 0];
    for (let j = 0; share && j < height; j++) {
      for (let i = 0, k = slice * strides[normal] + j * strides[down]; i < width; i++, k += strides[across]) {
        plane[j * (width + 1) + i] += share * (least + step * (values[k] + part * (values[k + next] - values[k])));
      }
    }
  });
  const [xs, ys] = [[columns, across], [rows, down]].map(([all, axis]) => all.map((mm) => between(axes[axis], mm, isNearest)));
  const [lefts, parts] = [Int32Array.from(xs, (x) => x[0]), Float32Array.from(xs, (x) => x[1])];
  const out = new Float32Array(xs.length * ys.length);
  ys.forEach(([j, v], row) => {
    for (let column = 0; column < lefts.length; column++) {
      const k = j * (width + 1) + lefts[column];
      const upper = plane[k] + parts[column] * (plane[k + 1] - plane[k]);
      const lower = plane[k + width + 1] + parts[column] * (plane[k + width + 2] - plane[k + width + 1]);
      out[row * lefts.length + column] = upper + v * (lower - upper);
    }
  });
  return out;
}

// The lines where a structure meets a plane. An upright plane cuts each slab in chords, by the even-odd rule.
function outline({ slabs }, { normal }, at) {
  if (normal === 2) return slabs.find(({ bottom, top }) => bottom <= at && at < top)?.rings ?? [];
  const lines = [];
  const level = (ends, z) => {
    ends.sort((a, b) => a - b);
    for (let i = 0; i < ends.length; i += 2) if (ends[i + 1] > ends[i] + 1e-3) lines.push([[ends[i], z], [ends[i + 1], z]]);
  };
  let [below, z] = [[], -Infinity];
  for (const { bottom, top, rings } of slabs) {
    const ends = [];
    for (const ring of rings) {
      for (let i = 1; i < ring.length; i++) {
        const [a, b] = [ring[i - 1], ring[i]];
        if (a[normal] > at === b[normal] > at) continue;
        ends.push(a[1 - normal] + ((b[1 - normal] - a[1 - normal]) * (at - a[normal])) / (b[normal] - a[normal]));
      }
    }
    if (bottom > z + 0.01) level(below.splice(0), z);
    level([...below, ...ends], bottom);
    lines.push(...ends.map((end) => [[end, bottom], [end, top]]));
    [below, z] = [ends, top];
  }
  level(below, z);
  return lines;
}

class Planes {
  static async open(place, data) {
    const volumes = [data.ct, ...data.gammas, ...data.doses.flatMap((dose) => dose.volumes)].filter(Boolean);
    const withHot = async ({ hot }) => {
      hot.points = await unpacked(hot.points, Float64Array);
      hot.doses = await Promise.all(hot.doses.map((each) => unpacked(each, Float32Array)));
    };
    await Promise.all([...volumes.map(withValues), ...data.structures.map(withSlabs), ...data.doses.map(withHot)]);
    return new Planes(place, data);
  }

  constructor(place, data) {
    Object.assign(this, { data, at: [...data.centre], focus: [...data.centre] });
    this.slices = (data.ct ?? data.doses[0].volumes[0]).axes;
    this.at[2] = this.slices[2][this.sliceAt(2)];
    this.layers = this.layersOf(data);
    this.layouts = this.layoutsOf(this.layers);
    this.build(place);
    this.arrange();
    this.mix(data.doses[0].volumes.map((_, n, all) => 1 / all.length));
    new ResizeObserver(() => this.draw()).observe(this.panes);
  }

  layersOf({ doses, gammas }) {
    const own = doses.map((dose) => ({ kind: "dose", name: dose.name, dose, read: (...where) => sampled(dose.volumes, this.shares, ...where) }));
    const compared = own.slice(1).flatMap((later, n) => {
      const minus = (...where) => {
        const [a, b] = [own[0].read(...where), later.read(...where)];
        return b.map((gy, i) => gy - a[i]);
      };
      const gamma = (...where) => sampled([gammas[n]], [1], ...where, true).map((value) => (value < -0.01 ? NaN : value));
      const difference = { kind: "difference", name: `${later.name} \u2212 ${own[0].name}`, read: minus, of: later };
      return gammas[n] ? [difference, { kind: "gamma", name: `Gamma of ${later.name}`, read: gamma, of: later }] : [difference];
    });
    return [...own, ...compared];
  }

  layoutsOf(layers) {
    const beside = layers.filter((layer) => layer.kind === "dose").slice(1).flatMap((later) =>
      PLANES.map((plane) => ({
        name: `${layers[0].name} and ${later.name}, ${plane.name.toLowerCase()}`,
        panes: [layers[0], later, ...layers.filter((layer) => layer.of === later)].map((layer) => ({ plane, layer })),
      })),
    );
    return [...beside, ...layers.map((layer) => ({ name: `${layer.name}, three planes`, panes: PLANES.map((plane) => ({ plane, layer })) }))];
  }

  build(place) {
    const { data } = this;
    const [lines, linesLabel] = toggle("Isodose lines");
    const [wash, washLabel] = toggle("Dose");
    this.windows = { "Soft tissue": data.window, ...WINDOWS };
    Object.assign(this, { lines, wash, layout: choice(this.layouts.map((each) => each.name)), window: choice(Object.keys(this.windows)) });
    Object.assign(this, { threshold: slider(0, 110, 1, data.washFrom), opacity: slider(20, 100, 5, 100), zoom: slider(1, 8, 0.25, 1) });
    Object.assign(this, { thresholdText: make("span"), readout: make("output", { ariaLabel: "Readout" }), panes: make("div", { className: "panes" }) });
    this.scales = make("div", { className: "scales" });
    this.hotButtons = data.doses.map((dose) => make("button", { onclick: () => this.goTo(dose.hottest.mm, true) }));
    const switches = data.structures.map((structure) => toggle(structure.label, structure));
    this.switches = switches.map(([input]) => input);
    const all = (text, checked) => make("button", { onclick: () => (this.switches.forEach((input) => (input.checked = checked)), this.draw()) }, text);
    const tools = [
      ...(this.layouts.length > 1 ? [labelled("Show", this.layout)] : []),
      washLabel,
      make("span", {}, labelled("Threshold", this.threshold), this.thresholdText),
      labelled("Opacity", this.opacity),
      linesLabel,
      ...(data.ct ? [labelled("CT window", this.window)] : []),
      labelled("Zoom", this.zoom),
      ...this.hotButtons,
    ];
    const coarser = data.doses.some((dose) => dose.isCoarser) ? "The dose is drawn on a coarser grid than its own." : "";
    place.append(
      make("div", { className: "tools" }, ...tools),
      this.panes,
      make("div", { className: "tools" }, this.scales, this.readout, make("span", { className: "muted" }, coarser)),
      make("div", { className: "switches" }, make("span", {}, all("All", true), " ", all("None", false)), ...switches.map(([, label]) => label)),
    );
    this.layout.addEventListener("input", () => this.arrange());
    this.zoom.addEventListener("input", () => (this.focus = [...this.at]));
    place.addEventListener("input", () => this.draw());
  }

  arrange() {
    this.shown = this.layouts[this.layout.value].panes.map((pane) => this.pane(pane));
    this.panes.replaceChildren(...this.shown.map((pane) => pane.element));
  }

  pane({ plane, layer }) {
    const name = this.layers.length > 1 ? `${plane.name}, ${layer.name}` : plane.name;
    const canvas = make("canvas", { tabIndex: 0, role: "img", ariaLabel: `${name} plane` });
    const range = Object.assign(slider(0, this.slices[plane.normal].length - 1, 1, 0), { ariaLabel: `${name} slice` });
    const pane = { plane, layer, name, canvas, range, title: make("div", { className: "title" }) };
    const pointed = ({ offsetX, offsetY }) => {
      const mm = [...this.at];
      [mm[plane.across], mm[plane.down]] = pane.mmOf(offsetX + 0.5, offsetY + 0.5);
      return mm;
    };
    range.addEventListener("input", () => (this.at[plane.normal] = this.focus[plane.normal] = this.slices[plane.normal][range.value]));
    canvas.onpointerdown = (event) => this.goTo(pointed(event));
    canvas.onpointermove = (event) => (event.buttons ? this.goTo(pointed(event)) : this.read(pointed(event)));
    canvas.onpointerleave = () => this.read(this.at);
    canvas.onkeydown = (event) => {
      const [mm, move, turn] = [[...this.at], MOVES[event.key], { PageUp: 1, PageDown: -1 }[event.key]];
      const steps = move ? [[plane.across, move[0]], [plane.down, plane.way * move[1]]] : turn ? [[plane.normal, turn]] : [];
      for (const [axis, step] of steps) if (step) mm[axis] = this.slices[axis][this.sliceAt(axis) + step] ?? mm[axis];
      if (steps.length) event.preventDefault(), this.goTo(mm, true);
    };
    turnWithWheel(canvas, range);
    return Object.assign(pane, { element: make("div", { className: "pane" }, pane.title, canvas, range) });
  }

  sliceAt(axis) {
    const away = this.slices[axis].map((mm) => Math.abs(mm - this.at[axis]));
    return away.indexOf(Math.min(...away));
  }

  goTo(mm, follows) {
    this.at = [...mm];
    if (follows) this.focus = [...mm];
    this.draw();
  }

  // The shares of each dose's volumes.
  mix(shares) {
    this.shares = shares;
    this.data.doses.forEach((dose, n) => {
      const mixed = new Float64Array(dose.hot.doses[0].length);
      dose.hot.doses.forEach((own, plan) => shares[plan] && own.forEach((gy, i) => (mixed[i] += shares[plan] * gy)));
      const best = mixed.reduce((best, gy, i) => (gy > mixed[best] ? i : best), 0);
      dose.hottest = { gy: mixed[best], mm: [...dose.hot.points.subarray(3 * best, 3 * best + 3)] };
      this.hotButtons[n].textContent = `Hottest${this.layers.length > 1 ? ` in ${dose.name}` : ""}: ${shown(mixed[best], this.data.digits)} Gy`;
    });
    this.draw();
  }

  read(mm) {
    const where = [PLANES[0], mm[2], [mm[0]], [mm[1]]];
    const values = [...new Set(this.shown.map((pane) => pane.layer))].map((layer) => {
      const isHottest = layer.dose?.hottest.mm.every((own, axis) => own === mm[axis]);
      const value = isHottest ? layer.dose.hottest.gy : layer.read(...where)[0];
      const text = layer.kind === "gamma" ? `${value >= 1.99 ? "\u2265 " : ""}${shown(value, 2)}` : `${shown(value, this.data.digits)} Gy`;
      return `${this.layers.length > 1 ? `${layer.name}: ` : ""}${Number.isNaN(value) ? "no value" : text}`;
    });
    const hu = this.data.ct ? sampled([this.data.ct], [1], ...where)[0] : NaN;
    const place = mm.map((each, axis) => `${"xyz"[axis]} = ${shown(each, 1)}`).join(", ");
    this.readout.value = `${values.join(" \u00b7 ")} at ${place} mm${Number.isNaN(hu) ? "" : ` \u00b7 ${shown(hu, 0)} HU`}`;
  }

  // What a kind of layer spans, and the least size that is painted.
  scale(kind) {
    const { topGy, referenceGy, colours } = this.data;
    const [fromGy, spanGy] = [(this.threshold.value / 100) * referenceGy, referenceGy / 5];
    return {
      dose: { low: 0, high: topGy, unit: " Gy", colours: colours.dose, least: Math.max(fromGy, 1e-6) },
      difference: { low: -spanGy, high: spanGy, unit: " Gy", colours: colours.difference, least: spanGy / 20 },
      gamma: { low: 0, high: 2, unit: "", colours: colours.difference, least: -0.01 },
    }[kind];
  }

  draw() {
    if (!this.shares || !this.panes.clientWidth) return;
    for (const pane of this.shown) this.drawPane(pane);
    const { referenceGy, isodoses } = this.data;
    this.thresholdText.textContent = `${shown((this.threshold.value / 100) * referenceGy, 1)} Gy`;
    const bars = [...new Set(this.shown.map((pane) => pane.layer.kind))].map((kind) => {
      const { low, high, unit, colours } = this.scale(kind);
      const bar = make("i", { className: "bar" });
      bar.style.background = `linear-gradient(to right, ${Array.from({ length: 18 }, (_, n) => `rgb(${colours.slice(45 * n, 45 * n + 3)})`)})`;
      return make("span", {}, `${kind[0].toUpperCase()}${kind.slice(1)} ${Number(low.toPrecision(3))}`, bar, `${Number(high.toPrecision(3))}${unit}`);
    });
    const levels = this.lines.checked ? `Lines: ${isodoses.join(", ")} % of ${Number(referenceGy.toPrecision(4))} Gy` : "";
    this.scales.replaceChildren(...bars, make("span", { className: "muted" }, levels));
    this.read(this.at);
  }

  drawPane(pane) {
    const { plane, layer, canvas } = pane;
    const [pen, { width, height }, at] = [penOf(canvas), canvas, this.at[plane.normal]];
    const [[low, high], zoom] = [this.data.box, this.zoom.valueAsNumber];
    const scale = zoom * Math.min(width / (high[plane.across] - low[plane.across]), height / (high[plane.down] - low[plane.down]));
    const [x0, y0] = [plane.across, plane.down].map((axis) => this.focus[axis] + ((low[axis] + high[axis]) / 2 - this.focus[axis]) / zoom ** 2);
    const pixelOf = (x, y) => [width / 2 + scale * (x - x0), height / 2 + plane.way * scale * (y - y0)];
    pane.mmOf = (column, row) => [x0 + (column - width / 2) / scale, y0 + (plane.way * (row - height / 2)) / scale];
    const where = [plane, at, Array.from({ length: width }, (_, i) => pane.mmOf(i + 0.5, 0)[0]), Array.from({ length: height }, (_, j) => pane.mmOf(0, j + 0.5)[1])];
    pen.putImageData(this.painted(layer, where, width, height), 0, 0);

    this.data.structures.forEach((structure, n) => {
      if (!this.switches[n].checked) return;
      const path = new Path2D();
      for (const line of outline(structure, plane, at)) line.forEach((point, i) => path[i ? "lineTo" : "moveTo"](...pixelOf(...point)));
      stroke(pen, path, "white", 3);
      stroke(pen, path, structure.colour, 2, structure.dashed);
    });
    const [x, y] = pixelOf(this.at[plane.across], this.at[plane.down]);
    stroke(pen, new Path2D(`M${x} 0v12 M${x} ${height}v-12 M0 ${y}h12 M${width} ${y}h-12 M${x - 11} ${y}h6 M${x + 11} ${y}h-6 M${x} ${y - 11}v6 M${x} ${y + 11}v-6`), "#bfe3ff", 1.5);
    const [hot, slices] = [layer.dose?.hottest.mm, this.slices[plane.normal]];
    if (hot && Math.abs(hot[plane.normal] - at) <= Math.max(Math.abs(slices.at(-1) - slices[0]) / slices.length, 1)) {
      const mark = new Path2D();
      mark.arc(...pixelOf(hot[plane.across], hot[plane.down]), 7, 0, 7);
      stroke(pen, mark, "black", 4);
      stroke(pen, mark, "#ff4dff", 2);
    }
    pen.fillStyle = "white";
    [[22, height / 2], [width - 22, height / 2], [width / 2, 22], [width / 2, height - 22]].forEach((place, n) => pen.fillText(plane.letters[n], ...place));
    pane.range.value = this.sliceAt(plane.normal);
    pane.title.textContent = pane.range.ariaValueText = `${pane.name}: ${"xyz"[plane.normal]} = ${shown(at, 1)} mm`;
  }

  painted(layer, where, width, height) {
    const [image, values] = [new ImageData(width, height), layer.read(...where)];
    const hu = this.data.ct && sampled([this.data.ct], [1], ...where);
    const [black, white] = Object.values(this.windows)[this.window.value];
    const { low, high, colours, least } = this.scale(layer.kind);
    const opacity = this.wash.checked ? this.opacity.value / 100 : 0;
    const levels = layer.dose && this.lines.checked ? this.data.isodoses.map((percent) => (percent / 100) * this.data.referenceGy) : [];
    paint(image, values, hu || new Float32Array(values.length).fill(NaN), Float64Array.from(levels), Uint8Array.from(colours), black, white, low, high, least, layer.kind === "difference", opacity);
    return image;
  }
}

// Plain numbers and typed arrays only, as this runs for every pixel of every frame.
function paint({ data: pixels, width }, values, hu, levels, colours, black, white, low, high, least, isSigned, opacity) {
  const bands = new Uint8Array(values.length + 2 * width).fill(255);
  for (let i = 0; i < values.length; i++) {
    let band = 0;
    while (band < levels.length && values[i] >= levels[band]) band++;
    bands[i + width] = band;
  }
  for (let i = 0, k = width; i < values.length; i++, k++) {
    const grey = hu[i] > black ? Math.min((255 * (hu[i] - black)) / (white - black), 255) : 0;
    const isLine = bands[k] > Math.min(bands[k - 1], bands[k + 1], bands[k - width], bands[k + width]);
    const cover = (isSigned ? Math.abs(values[i]) : values[i]) >= least ? opacity : 0;
    const share = isLine ? 1 : cover;
    const shade = isLine && cover ? 0.5 : 1;
    const place = ((isLine ? levels[bands[k] - 1] : values[i]) - low) / (high - low);
    const first = 3 * (Math.min(Math.max(256 * place, 0), 255) | 0);
    for (let c = 0; c < 3; c++) pixels[4 * i + c] = grey + share * (shade * colours[first + c] - grey);
    pixels[4 * i + 3] = 255;
  }
}
