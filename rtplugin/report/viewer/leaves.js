// A beam's leaves, control point by control point, as the source sees them. Lengths are mm at the isocentre.
"use strict";

class Leaves {
  static async open(place, data) {
    const withLeaves = async (beam) => (beam.leaves = await unpacked(beam.leaves, Float32Array));
    await Promise.all([...data.beams.map(withLeaves), ...data.targets.map(withSlabs)]);
    return new Leaves(place, data);
  }

  constructor(place, data) {
    const turned = (deg) => `${shown(((deg % 360) + 360) % 360, 1)}\u00b0`;
    const names = data.beams.map(({ isArc, gantry }, n) => `${n + 1}: ${isArc ? `${turned(gantry[0])} to ` : ""}${turned(gantry.at(-1))}`);
    Object.assign(this, { data, turned, beam: choice(names), point: slider(0, 0, 1, 0), readout: make("output", { ariaLabel: "Readout" }) });
    this.field = make("canvas", { role: "img", ariaLabel: "Leaves" });
    this.meter = make("canvas", { role: "img", ariaLabel: "MU" });
    const panes = make("div", { className: "panes" }, ...[this.field, this.meter].map((canvas) => make("div", { className: "pane" }, canvas)));
    place.append(make("div", { className: "tools wide" }, labelled("Beam", this.beam), labelled("Control point", this.point)), panes, this.readout);
    const reach = ({ leaves, xJaws, yJaws }) => Math.max(...[...(xJaws ?? [leaves.reduce((most, mm) => Math.max(most, Math.abs(mm)), 0)]), ...yJaws].map(Math.abs));
    this.reach = 12 + Math.max(...data.beams.map(reach));
    turnWithWheel(this.field, this.point);
    place.addEventListener("input", () => this.draw());
    new ResizeObserver(() => this.draw()).observe(panes);
    this.draw();
  }

  draw() {
    const beam = this.data.beams[this.beam.value];
    this.point.max = beam.mu.length - 1;
    const n = this.point.valueAsNumber;
    const jaws = (name, ends) => (ends ? [`${name} jaws ${ends.map((mm) => shown(mm, 1)).join(" to ")} mm`] : []);
    this.readout.value = [
      `Control point ${n} of 0 to ${beam.mu.length - 1}`,
      `${shown(beam.mu[n], 2)} of ${shown(beam.mu.at(-1), 2)} MU`,
      `gantry ${this.turned(beam.gantry[n])}, collimator ${this.turned(beam.collimator)}, couch ${this.turned(beam.couch)}`,
      ...jaws("X", beam.xJaws),
      ...jaws("Y", beam.yJaws),
    ].join(" \u00b7 ");
    this.drawField(beam, n);
    this.drawMeter(beam, n);
  }

  drawField(beam, n) {
    const [pen, { width, height }] = [penOf(this.field), this.field];
    const scale = Math.min(width, height) / (2 * this.reach);
    const pixelOf = (x, y) => [width / 2 + scale * x, height / 2 - scale * y];
    const box = (left, right, low, high) => [...pixelOf(left, high), scale * (right - left), scale * (high - low)];
    const [pairs, far] = [beam.boundaries.length - 1, Math.max(width, height) / scale];
    Object.assign(pen, { fillStyle: "#f2b705" }).fillRect(0, 0, width, height);
    Object.assign(pen, { fillStyle: "#c9d0d9", strokeStyle: "#7d8896", lineWidth: 0.5 });
    for (let pair = 0; pair < pairs; pair++) {
      const [left, right] = [0, 1].map((bank) => beam.leaves[(2 * n + bank) * pairs + pair]);
      for (const ends of [[-far, left], [right, far]]) {
        for (const paint of ["fillRect", "strokeRect"]) pen[paint](...box(...ends, beam.boundaries[pair], beam.boundaries[pair + 1]));
      }
    }
    const jaws = new Path2D(`M0 0H${width}V${height}H0Z`);
    jaws.rect(...box(...(beam.xJaws ?? [-far, far]), ...beam.yJaws));
    Object.assign(pen, { fillStyle: "#3b4552" }).fill(jaws, "evenodd");
    for (const target of this.data.targets) pen.drawImage(this.silhouette(target, beam, n, pixelOf), 0, 0);
    stroke(pen, new Path2D(`M${width / 2 - 6} ${height / 2}h12 M${width / 2} ${height / 2 - 6}v12`), "black", 1);
    Object.assign(pen, { fillStyle: "white" }).fillRect(10, height - 12, 20 * scale, 2);
    for (const [text, x, y] of [["20 mm", 10 + 10 * scale, height - 22], ["+X", width - 16, height / 2], ["+Y", width / 2, 10]]) pen.fillText(text, x, y);
  }

  // The edge of its shadow: the shadow, spread by two pixels, less itself.
  silhouette({ slabs, colour }, beam, n, pixelOf) {
    const { width, height } = this.field;
    const [shadow, edge] = [0, 1].map(() => new OffscreenCanvas(width, height).getContext("2d"));
    const project = (point, z) => {
      const [u, v, w] = beam.axes[n].map((axis) => axis[0] * (point[0] - beam.isocentre[0]) + axis[1] * (point[1] - beam.isocentre[1]) + axis[2] * (z - beam.isocentre[2]));
      return pixelOf(...[u, v].map((mm) => (mm * this.data.sourceMm) / (this.data.sourceMm - w)));
    };
    Object.assign(shadow, { fillStyle: colour, strokeStyle: colour, lineJoin: "round" });
    for (const { bottom, top, rings } of slabs) {
      for (const ring of rings) {
        // Its two faces, and the wall between them, in strips that each turn one way.
        const [lower, upper] = [bottom, top].map((z) => ring.map((point) => project(point, z)));
        const sides = ring.slice(1).map((_, i) => [lower[i], lower[i + 1], upper[i + 1], upper[i]]);
        const isClockwise = ([a, b, c]) => (b[0] - a[0]) * (c[1] - a[1]) > (b[1] - a[1]) * (c[0] - a[0]);
        for (const polygons of [[upper], sides.map((side) => (isClockwise(side) ? side : side.toReversed()))]) {
          shadow.beginPath();
          for (const polygon of polygons) polygon.forEach((point, i) => shadow[i ? "lineTo" : "moveTo"](...point));
          shadow.fill();
          shadow.stroke();
        }
      }
    }
    for (const [x, y] of [[2, 0], [-2, 0], [0, 2], [0, -2]]) edge.drawImage(shadow.canvas, x, y);
    Object.assign(edge, { globalCompositeOperation: "destination-out" }).drawImage(shadow.canvas, 0, 0);
    return edge.canvas;
  }

  // An arc's MU for each degree, round the gantry's circle; or else the MU that each control point adds.
  drawMeter({ isArc, gantry, mu }, n) {
    const [pen, { width, height }] = [penOf(this.meter), this.meter];
    const rates = mu.slice(1).map((each, i) => (each - mu[i]) / (isArc ? Math.abs(gantry[i + 1] - gantry[i]) : 1));
    const [most, radius] = [Math.max(...rates), Math.min(width, height - 30) / 2 - 24];
    const polar = (deg, r) => [width / 2 + r * Math.sin((deg * Math.PI) / 180), height / 2 + 15 - r * Math.cos((deg * Math.PI) / 180)];
    const now = Math.min(n, rates.length - 1);
    rates.forEach((rate, i) => {
      const [share, step] = [rate / most, (width - 40) / rates.length];
      const corners = isArc
        ? [[i, 0], [i, share], [i + 1, share], [i + 1, 0]].map(([k, out]) => polar(gantry[k], radius * (0.3 + 0.7 * out)))
        : [[i, 0], [i, share], [i + 1, share], [i + 1, 0]].map(([k, out]) => [20 + k * step, height - 10 - out * (height - 44)]);
      Object.assign(pen, { fillStyle: i === now ? "#d55e00" : "#7fb2d6" }).fill(new Path2D(`M${corners.join("L")}Z`));
    });
    pen.fillStyle = "white";
    for (const deg of isArc ? [0, 90, 180, 270] : []) pen.fillText(`${deg}\u00b0`, ...polar(deg, radius + 14));
    const unit = isArc ? "MU per degree" : "MU to the next point";
    this.meter.ariaDescription = `${unit}: ${shown(rates[now], 2)} here, ${shown(Math.min(...rates), 2)} to ${shown(most, 2)}`;
    pen.fillText(this.meter.ariaDescription, width / 2, 14);
  }
}
