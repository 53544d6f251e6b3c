// Which mix of the plans the sliders ask for, and its dose and metrics.
"use strict";

const data = JSON.parse(document.querySelector("#surface").textContent);
const { stepGy } = data;
const BINS = 2 ** 16;
const bins = new Float64Array(BINS);

async function unpackSurface() {
  for (const each of data.structures) {
    each.doses = await Promise.all(each.doses.map((text) => unpacked(text, Uint16Array)));
    each.volumes = await unpacked(each.volumes, Float32Array);
  }
  for (const each of [...data.objectives, ...data.checks]) each.table &&= await unpacked(each.table, Float64Array);
}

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

function mixed(doses, shares) {
  const sum = new Float32Array(doses[0].length);
  const total = shares.reduce((a, b) => a + b);
  shares.forEach((share, plan) => {
    const [own, part] = [doses[plan], share / total];
    if (part) for (let i = 0; i < sum.length; i++) sum[i] += part * own[i];
  });
  return sum;
}

// The doses that occur, hottest first, with the share of the volume at each and at or above it.
function distribution({ doses, volumes }, shares) {
  const dose = mixed(doses, shares);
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
