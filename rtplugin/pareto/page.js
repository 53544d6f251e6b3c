// Ties the sliders to the mix, and shows it.
"use strict";

const rows = [...document.querySelectorAll("#objectives > div")];
const [sliders, typed, locks] = ["range", "number", "checkbox"].map((type) => rows.map((row) => row.querySelector(`[type=${type}]`)));
const plans = data.points.map((point, own) => ({ point, shares: data.points.map((_, plan) => Number(plan === own)) }));
const nameOf = (each) => `${data.structures[each.structure].label} ${each.text}`;
const withUnit = (value, { unit }) => `${shown(value, unit ? 2 : 3)} ${unit}`.trim();
let shares, point, before, dragged, chart, planes;

// A slider's marks are the plans' own values, evenly spaced. So it is fine where they lie close, and one wild plan cannot take most of it.
const marks = rows.map((_, i) => [...new Set([0, ...data.points.map((each) => Number(each[i].toFixed(4)))])].sort((a, b) => a - b));
const interpolated = (x, xs, ys) => {
  const [low, weight] = between(xs, Math.min(Math.max(x, xs[0]), xs.at(-1)));
  return ys[low] + weight * ((ys[low + 1] ?? ys[low]) - ys[low]);
};
const evenly = (all) => all.map((_, n) => n / Math.max(all.length - 1, 1));

function scaledValue(each) {
  return (each.sign * measure(each, distribution(data.structures[each.structure], shares)) - each.best) / each.range;
}

function move(moved, aim) {
  const isLocked = locks.map((lock) => lock.checked);
  if (dragged !== moved) {
    // From where the drag began, so that dragging back returns there. A mix is often better than its bound, and a lock holds what is shown.
    const own = data.objectives.map((each, i) => (isLocked[i] ? scaledValue(each) : NaN));
    [before, dragged] = [{ shares, point: point.map((bound, i) => (own[i] < bound ? own[i] : bound)) }, moved];
  }
  ({ shares, point } = navigate([...plans, before], before.point, isLocked, moved, Math.max(aim, 0)));
  const locked = data.objectives.filter((_, i) => isLocked[i]).map(nameOf);
  const isHeld = point[moved] > Math.max(aim, 0) + 1e-4 && locked.length;
  document.querySelector("#stop").value = isHeld
    ? `It stops here, held by the lock on ${locked.join(" and ")}.`
    : aim <= 0
      ? "It stops here: no plan on this surface does better."
      : point[moved] < aim - 1e-3
        ? "It stops here: giving up more gains the others nothing."
        : "";
  show();
}

// What `assess` would warn of.
function faults(doses) {
  const { hot, runawayGy, coldCc } = data.faults;
  const targets = data.structures.flatMap((each, i) => (each.isTarget ? [[each, doses[i]]] : []));
  const [inTargetsGy, hottestGy] = [Math.max(...targets.map(([, dose]) => dose.gy[0])), planes.data.doses[0].hottest.gy];
  const found = targets.flatMap(([{ label, floorGy }, { cc, gy, above }]) => {
    const cold = cc * (1 - (above[gy.findLastIndex((dose) => dose >= floorGy)] ?? 0));
    return [
      runawayGy && gy[0] > runawayGy && `${label} gets up to ${shown(gy[0], 1)} Gy.`,
      floorGy && cold >= coldCc && `${Number(cold.toPrecision(3))} cc of ${label} get less than ${shown(floorGy, 1)} Gy, and as little as ${shown(gy.at(-1), 1)} Gy.`,
    ];
  });
  const isOutside = targets.length && hottestGy > hot * inTargetsGy;
  return [isOutside && `The hottest dose, ${shown(hottestGy, 1)} Gy, lies outside the targets, which reach ${shown(inTargetsGy, 1)} Gy.`, ...found].filter(Boolean);
}

function command(parts) {
  const path = decodeURIComponent(location.pathname).replace(/\/[^/]*$/, "");
  const onDisk = /^\/[A-Za-z]:/.test(path) ? `"${path.slice(1)}"` : `'${path.replaceAll("'", "'\\''")}'`;
  const now = new Date(Date.now() - 60000 * new Date().getTimezoneOffset()).toISOString();
  const folder = `mix-${now.slice(0, 19).replace(/[-:]/g, "").replace("T", "-")}`;
  return `rtplugin mix ${location.protocol === "file:" ? onDisk : "."} ${parts.join(" ")} -o ${folder}`;
}

const partsOf = () => shares.flatMap((share, plan) => (share ? [`${plan}=${share}`] : []));

function show() {
  const doses = data.structures.map((each) => distribution(each, shares));
  const tell = (each, output) => {
    const value = measure(each, doses[each.structure]);
    output.value = value === undefined ? "only in the export" : withUnit(value, each);
    return value;
  };
  rows.forEach((row, i) => {
    tell(data.objectives[i], row.querySelector("output"));
    Object.assign(sliders[i], { value: interpolated(point[i], marks[i], evenly(marks[i])), ariaValueText: row.querySelector("output").value });
  });
  document.querySelectorAll("#checks tr").forEach((row, i) => {
    const { sign, bound, isLimit, kind } = data.checks[i];
    const excess = sign * (tell(data.checks[i], row.querySelector("output")) - bound);
    // Limits are convex, so a mix keeps them. The doses here are rounded, and cannot judge a goal on its bound.
    const isClose = Math.abs(excess) < stepGy && data.checks[i].unit === "Gy";
    const [text, tone] = isLimit && kind !== "unknown" ? ["✓ Kept", "good"] : Number.isNaN(excess) ? ["Not judged", "muted"] : isClose ? ["On the bound", "warn"] : excess <= 0 ? ["✓ Met", "good"] : ["✗ Not met", "bad"];
    Object.assign(row.lastElementChild, { textContent: text, className: `number ${tone}` });
  });
  const total = shares.reduce((a, b) => a + b);
  planes.mix(shares.map((share) => share / total));
  doses.forEach(({ gy, above }, n) => {
    const kept = Array.from({ length: 201 }, (_, step) => Math.round((step / 200) * (gy.length - 1)));
    Object.assign(chart.figure.data[n], { x: [gy[0], ...kept.map((i) => gy[i]), 0], y: [0, ...kept.map((i) => 100 * above[i]), 100] });
  });
  chart.draw();
  document.querySelector("#faults").replaceChildren(...faults(doses).map((text) => make("p", { className: "warn" }, text)));
  document.querySelector("#command").textContent = command(partsOf());
  remember();
}

// In the address, so that a reload or a bookmark returns to it. Browsers allow only so many changes a second.
function remember() {
  const state = { shares, point: point.map((each) => Number(each.toFixed(9))), locks: locks.map((lock) => lock.checked) };
  const write = () => history.replaceState(null, "", `#${encodeURIComponent(JSON.stringify(state))}`);
  clearTimeout(remember.timer);
  if (Date.now() - (remember.last ?? 0) < 400) remember.timer = setTimeout(write, 400);
  else write(), (remember.last = Date.now());
}

function remembered() {
  try {
    const state = JSON.parse(decodeURIComponent(location.hash.slice(1)));
    const fits = (all, like) => all.length === like.length && all.every(Number.isFinite);
    return fits(state.shares, plans) && fits(state.point, rows) && Math.min(...state.shares) >= 0 && Math.max(...state.shares) > 0 ? state : null;
  } catch {
    return null;
  }
}

Promise.all([opened, unpackSurface()]).then(([viewers]) => {
  [chart, planes] = viewers;
  const [none, state] = [rows.map(() => 0), remembered()];
  ({ shares, point } = state ?? navigate(plans, none, none, -1, 0));
  rows.forEach((row, i) => {
    const each = data.objectives[i];
    const lock = () => ([sliders[i].disabled, typed[i].disabled, dragged] = [locks[i].checked, locks[i].checked, -1]);
    row.querySelectorAll("small").forEach((end, n) => (end.textContent = shown(each.sign * (each.best + each.range * marks[i].at(-n)), each.unit ? 2 : 3)));
    sliders[i].addEventListener("input", () => move(i, interpolated(sliders[i].valueAsNumber, evenly(marks[i]), marks[i])));
    sliders[i].addEventListener("keydown", (event) => {
      const [step] = MOVES[event.key] ?? [];
      if (step) event.preventDefault(), move(i, interpolated(sliders[i].valueAsNumber + step / 50, evenly(marks[i]), marks[i]));
    });
    typed[i].addEventListener("change", () => typed[i].value && move(i, (each.sign * typed[i].valueAsNumber - each.best) / each.range));
    locks[i].addEventListener("change", () => (lock(), remember()));
    locks[i].checked = Boolean(state?.locks?.[i]);
    lock();
  });
  chart.place.addEventListener("input", () => linkSwitches());
  chart.place.addEventListener("click", () => linkSwitches());
  document.querySelector("#copy").addEventListener("click", async ({ target }) => {
    const text = document.querySelector("#command");
    text.textContent = command(partsOf());
    getSelection().selectAllChildren(text);
    target.textContent = await navigator.clipboard.writeText(text.textContent).then(() => "Copied", () => "Selected: press Ctrl+C");
    setTimeout(() => (target.textContent = "Copy"), 3000);
  });
  show();
  document.querySelector("main").ariaBusy = "false";
});

// One set of switches serves both pictures.
function linkSwitches() {
  planes.data.structures.forEach(({ label }, n) => {
    const own = data.structures.findIndex((each) => each.label === label || each.label === `${label} (at least)`);
    planes.switches[n].checked = chart.inputs[own]?.checked ?? true;
  });
  planes.draw();
}
