// Mixes the plans' doses as the sliders ask, and shows the mix.
"use strict";

const data = JSON.parse(document.querySelector("script[type='application/json']").textContent);
const { view, stepGy } = data;
const BINS = 2 ** 16;
const bins = new Float64Array(BINS);
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer;
for (const each of [...data.structures, ...view.planes]) each.doses = each.doses.map((text) => new Uint16Array(bytes(text)));
for (const each of data.structures) each.volumes = new Float32Array(bytes(each.volumes));
for (const each of [...data.objectives, ...data.checks]) each.table &&= new Float64Array(bytes(each.table));

// The largest `gains @ v` with `rows @ v <= bounds` and no negative entry in `v` or `bounds`, by Bland's rule.
function simplex(gains, rows, bounds) {
  const table = rows.map((row, i) => [...row, ...rows.map((_, j) => Number(i === j)), bounds[i]]);
  const costs = [...gains.map((gain) => -gain), ...rows.map(() => 0)];
  const basis = rows.map((_, i) => gains.length + i);
  for (let column, left = 1000; left && (column = costs.findIndex((cost) => cost < -1e-9)) >= 0; left--) {
    const ratios = table.map((row) => (row[column] > 1e-9 ? Math.max(row.at(-1), 0) / row[column] : Infinity));
    const [leaving] = [...basis.keys()].sort((i, j) => ratios[i] - ratios[j] || basis[i] - basis[j]);
    const pivot = (table[leaving] = table[leaving].map((entry, _, row) => entry / row[column]));
    for (const row of [costs, ...table.filter((row) => row !== pivot)]) {
      const factor = row[column];
      row.forEach((_, j) => (row[j] -= factor * pivot[j]));
    }
    basis[leaving] = column;
  }
  return gains.map((_, j) => (basis.includes(j) ? table[basis.indexOf(j)].at(-1) : 0));
}

// The mix that brings one objective as near to `aim` as the locks allow, and spares the others alike.
// A mix has the plans' shares, and a point that bounds its scaled objectives. The variables are the parts of
// the mixes given, what the free objectives gain plus 1, and how far the aim is missed.
function navigate(mixes, now, locks, moved, aim) {
  const points = mixes.map((each) => each.point);
  const isFree = now.map((_, i) => i !== moved && !locks[i]);
  const rows = now.map((_, i) => [...points.map((point) => point[i]), Number(isFree[i]), -(i === moved)]);
  const bounds = now.map((value, i) => (i === moved ? aim : value + (isFree[i] ? 1 : 1e-9)));
  const gains = points.map((point) => 1e5 - 0.01 * point.reduce((sum, value) => sum + value));
  const found = simplex([...gains, Number(isFree.includes(true)), -1e3], [...rows, [...points.map(() => 1), 0, 0]], [...bounds, 1]);
  const summed = (key) => mixes[0][key].map((_, i) => mixes.reduce((sum, each, n) => sum + found[n] * each[key][i], 0));
  const shares = summed("shares").map((share) => Math.max(Number(share.toFixed(6)), 0)); // as in the command
  return { shares, point: summed("point") };
}

function mixed(doses) {
  const sum = new Float32Array(doses[0].length);
  const total = shares.reduce((a, b) => a + b);
  shares.forEach((share, plan) => {
    const [own, part] = [doses[plan], share / total];
    if (part) for (let i = 0; i < sum.length; i++) sum[i] += part * own[i];
  });
  return sum;
}

// The doses that occur, hottest first, with the share of the volume at each and at or above it.
function distribution({ doses, volumes }) {
  const dose = mixed(doses);
  let [cc, count] = [0, 0];
  bins.fill(0);
  for (let i = 0; i < dose.length; i++) {
    bins[(dose[i] + 0.5) | 0] += volumes[i];
    cc += volumes[i];
  }
  const [gy, at, above] = [0, 0, 0].map(() => new Float64Array(Math.min(dose.length, BINS)));
  for (let bin = BINS - 1, sum = 0; bin >= 0; bin--) {
    if (!bins[bin]) continue;
    gy[count] = bin * stepGy;
    at[count] = bins[bin] / cc;
    above[count++] = sum += bins[bin] / cc;
  }
  return { cc, gy: gy.subarray(0, count), at: at.subarray(0, count), above: above.subarray(0, count) };
}

// As the classes in rtplugin/metrics. It is undefined for any other.
function measure({ kind, parameter: p, table, equivalent }, { cc, gy, at, above }) {
  if (equivalent && !table) gy = gy.map((dose) => dose * (equivalent[0] + equivalent[1] * dose));
  const mean = (of = (dose) => dose) => gy.reduce((sum, dose, i) => sum + at[i] * of(dose), 0);
  const lowestIn = (share) => gy.at(above.findIndex((sum) => sum >= share * (1 - 1e-7)));
  const shareAt = (level) => above[gy.findLastIndex((dose) => dose >= level)] ?? 0;
  const tail = (side, level, share) => level + (side * mean((dose) => Math.max(side * (dose - level), 0))) / share;
  const interpolated = (dose) => {
    const place = Math.min(dose / stepGy / (BINS - 1), 1 - 1e-12) * (table.length - 1);
    return (1 - (place % 1)) * table[Math.floor(place)] + (place % 1) * table[Math.floor(place) + 1];
  };
  const scale = (p > 0 ? gy[0] : gy.at(-1)) || 1;
  return {
    mean,
    max: () => gy[0],
    min: () => gy.at(-1),
    max_mean: () => p * gy[0] + (1 - p) * mean(),
    min_mean: () => p * gy.at(-1) + (1 - p) * mean(),
    hottest_mean: () => tail(1, lowestIn(p / 100), p / 100),
    coldest_mean: () => tail(-1, lowestIn(1 - p / 100), p / 100),
    geud: () => scale * mean((dose) => (dose / scale) ** p) ** (1 / p),
    dose_at_percent: () => lowestIn(p / 100),
    dose_at_cold_percent: () => lowestIn(1 - p / 100),
    cold_percent: () => 100 * (1 - shareAt(p + stepGy / 2)),
    cold_cc: () => cc * (1 - shareAt(p + stepGy / 2)),
    dose_at_cc: () => (p > cc ? undefined : lowestIn(p / cc)),
    dose_at_cold_cc: () => (p > cc ? undefined : lowestIn(1 - p / cc)),
    homogeneity: () => (lowestIn(0.5) ? (lowestIn(0.02) - lowestIn(0.98)) / lowestIn(0.5) : undefined),
    percent_at_dose: () => 100 * shareAt(p),
    cc_at_dose: () => cc * shareAt(p),
    pointwise: () => mean(interpolated),
  }[kind]?.();
}

function drawHistograms(doses) {
  const pen = document.querySelector("#dvh").getContext("2d");
  const rightGy = 1.03 * Math.max(1, ...doses.map((dose) => dose.gy[0]));
  const x = (gy) => 96 + (1080 * gy) / rightGy;
  const y = (share) => 560 - 540 * share;
  const tickGy = [1, 2, 5, 10].map((n) => n * 10 ** Math.floor(Math.log10(rightGy / 8))).find((gy) => 10 * gy >= rightGy);
  pen.reset();
  Object.assign(pen, { font: "24px system-ui", textAlign: "center", textBaseline: "middle" });
  const rule = (text, at, box) => {
    Object.assign(pen, { fillStyle: "#d9dee5" }).fillRect(...box);
    Object.assign(pen, { fillStyle: "#5b6775" }).fillText(text, ...at);
  };
  for (let n = 0; n * tickGy <= rightGy; n++) rule(Number((n * tickGy).toFixed(3)), [x(n * tickGy), 584], [x(n * tickGy), y(1), 1, 540]);
  for (let percent = 0; percent <= 100; percent += 20) rule(`${percent} %`, [48, y(percent / 100)], [x(0), y(percent / 100), 1080, 1]);
  pen.fillText("Dose (Gy)", x(rightGy / 2), 620);
  doses.forEach(({ gy, above }, index) => {
    const line = new Path2D(`M ${x(gy[0])} ${y(0)}`);
    const every = Math.ceil(gy.length / 1000);
    for (let i = 0; i < gy.length; i += every) line.lineTo(x(gy[i]), y(above[i]));
    line.lineTo(x(gy.at(-1)), y(1));
    line.lineTo(x(0), y(1));
    stroke(pen, line, data.structures[index], 3.5);
  });
}

function stroke(pen, line, { colour, dashed }, width) {
  pen.setLineDash(dashed ? [4 * width, 2 * width] : []);
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" }).stroke(line);
}

function drawSlice(topGy) {
  const pen = document.querySelector("#slice").getContext("2d");
  const plane = view.planes[document.querySelector("#plane").value];
  const [left, front, right, back] = view.box;
  const scale = Math.min(1080 / (right - left), 720 / (back - front));
  pen.reset();
  pen.fillRect(0, 0, 1080, 720);
  pen.save();
  pen.clip(new Path2D("M0 0 H1080 V720 H0"));
  pen.setTransform(scale, 0, 0, scale, 540 - (scale * (left + right)) / 2, 360 - (scale * (front + back)) / 2);
  if (plane.image) {
    const { source, x, y, sizex, sizey } = plane.image;
    plane.ct ??= Object.assign(new Image(), { src: source, onload: show });
    pen.drawImage(plane.ct, x, y, sizex, sizey);
  }
  const dose = mixed(plane.doses);
  const wash = new ImageData(view.columns, dose.length / view.columns);
  const colour = (share) => view.colours.slice(4 * Math.min(Math.floor(256 * share), 255)).slice(0, 4);
  const palette = (view.palette ??= Array.from({ length: 256 }, (_, n) => colour(n / 256)));
  dose.forEach((steps, i) => {
    const share = (steps * view.stepGy) / topGy;
    if (share >= view.washFrom) wash.data.set(palette[Math.min(Math.floor(256 * share), 255)], 4 * i);
  });
  const layer = new OffscreenCanvas(wash.width, wash.height);
  layer.getContext("2d").putImageData(wash, 0, 0);
  const [x0, y0, x1, y1] = view.doseBox;
  pen.drawImage(layer, x0, y0, x1 - x0, y1 - y0);
  for (const [index, line] of Object.entries(plane.lines)) {
    const [x, y] = [line.x, line.y].map(({ bdata }) => new Float32Array(bytes(bdata)));
    const path = new Path2D();
    x.forEach((_, i) => path[i && !Number.isNaN(x[i - 1]) ? "lineTo" : "moveTo"](x[i], y[i])); // a NaN ends a ring
    stroke(pen, path, { colour: "white" }, 5 / scale);
    stroke(pen, path, data.structures[index], 3.5 / scale);
  }
  pen.restore();
  Object.assign(pen, { font: "24px system-ui", textAlign: "center", textBaseline: "middle", fillStyle: "white" });
  for (const [letter, x, y] of [["R", 20, 360], ["L", 1060, 360], ["A", 540, 20], ["P", 540, 700]]) pen.fillText(letter, x, y);
  for (let n = Math.ceil(256 * view.washFrom); n < 256; n++) {
    Object.assign(pen, { fillStyle: `rgb(${palette[n].slice(0, 3)})` }).fillRect(1088, 700 - (680 * n) / 255, 18, 3);
  }
  Object.assign(pen, { fillStyle: "#5b6775", textAlign: "left", font: "22px system-ui" });
  for (const share of [0.25, 0.5, 0.75, 1]) pen.fillText(`${(share * topGy).toPrecision(3)} Gy`, 1108, 700 - 680 * share);
  document.querySelector("#z").value = `z = ${plane.z.toFixed(1)} mm`;
}

function command() {
  const path = decodeURIComponent(location.pathname).replace(/\/[^/]*$/, "");
  const onDisk = /^\/[A-Za-z]:/.test(path) ? `"${path.slice(1)}"` : `'${path.replaceAll("'", "'\\''")}'`;
  const parts = shares.flatMap((share, plan) => (share ? [`${plan}=${share}`] : []));
  return `rtplugin mix ${location.protocol === "file:" ? onDisk : "."} ${parts.join(" ")} -o mix`;
}

const sliders = [...document.querySelectorAll("#objectives [type=range]")];
const locks = [...document.querySelectorAll("#objectives [type=checkbox]")];
const plans = data.points.map((point, own) => ({ point, shares: data.points.map((_, plan) => Number(plan === own)) }));
const none = sliders.map(() => 0);
let { shares, point } = navigate(plans, none, none, -1, 0);
let [before, dragged] = [null, -1];

// A mix is often better than its bound, so a lock must hold the value that is shown.
function withLocks(isLocked) {
  const scaled = (each) => (each.sign * measure(each, distribution(data.structures[each.structure])) - each.best) / each.range;
  const own = data.objectives.map((each, i) => (isLocked[i] ? scaled(each) : NaN));
  return { shares, point: point.map((bound, i) => (own[i] < bound ? own[i] : bound)) };
}

function show() {
  const doses = data.structures.map(distribution);
  const shown = (each, output) => {
    const value = measure(each, doses[each.structure]);
    output.value = value === undefined ? "only in the export" : `${value.toFixed(each.unit ? 2 : 3)} ${each.unit}`;
    return value;
  };
  document.querySelectorAll("#objectives output").forEach((output, i) => shown(data.objectives[i], output));
  document.querySelectorAll("#checks tr").forEach((row, i) => {
    const { sign, bound, isLimit, kind } = data.checks[i];
    const excess = sign * (shown(data.checks[i], row.querySelector("output")) - bound);
    // Limits are convex, so a mix keeps them. The doses here are rounded, and cannot judge a goal on its bound.
    const isClose = Math.abs(excess) < stepGy && data.checks[i].unit === "Gy";
    const [text, tone] = isLimit && kind !== "unknown" ? ["✓ Kept", "good"] : Number.isNaN(excess) ? ["Not judged", "muted"] : isClose ? ["On the bound", "warn"] : excess <= 0 ? ["✓ Met", "good"] : ["✗ Not met", "bad"];
    Object.assign(row.lastElementChild, { textContent: text, className: `number ${tone}` });
  });
  point.forEach((position, i) => (sliders[i].value = position));
  drawHistograms(doses);
  drawSlice(Math.max(...doses.map((dose) => dose.gy[0])) || 1);
  document.querySelector("#command").textContent = command();
}

sliders.forEach((slider, moved) => {
  slider.addEventListener("input", () => {
    const isLocked = locks.map((lock) => lock.checked);
    // Measured from where the drag began, so that dragging back returns there.
    if (dragged !== moved) [before, dragged] = [withLocks(isLocked), moved];
    ({ shares, point } = navigate([...plans, before], before.point, isLocked, moved, slider.valueAsNumber));
    show();
  });
  locks[moved].addEventListener("change", () => {
    [slider.disabled, dragged] = [locks[moved].checked, -1];
  });
});
document.querySelector("#plane").addEventListener("input", show);
show();
