// A campaign's BER and MSE against its swept setting, redrawn as captures are counted.

import { $, el, fill } from "./dom.js";
import * as format from "./format.js";
import { LOGARITHMIC, dashed, line, plot } from "./plots.js";

const COLOURS = ["blue", "orange", "green", "red", "purple", "amber", "teal", "pink"];
const MOVES_SNR = /^(source|relay)_gain|snr_db$|loss_db$/;
const positive = (value) => (value > 0 ? value : null);
const shown = (name, value) => (name.endsWith("_hz") ? format.hertz(value) : String(value).replace("-", "−"));
let layout = null;

/** The setting along the x axis: one that moves the SNR, or else the numeric one with most values. */
function mainAxis(values) {
  const rank = (name) => 2e4 * MOVES_SNR.test(name) + 1e4 * (typeof values[name][0] === "number") + values[name].length;
  return Object.keys(values).sort((a, b) => rank(b) - rank(a))[0];
}

/** One curve for each receiver and each combination of the other settings. */
function arrange({ id, plan, points }) {
  const values = Object.fromEntries(Object.keys(points[0]?.values ?? {})
    .map((name) => [name, [...new Set(points.map((point) => point.values[name]))]])
    .filter(([, list]) => list.length > 1));
  const axis = mainAxis(values);
  const numeric = axis && typeof values[axis][0] === "number";
  const steps = numeric ? values[axis].sort((a, b) => a - b) : values[axis] ?? [undefined];
  // Phase-noise levels span decades and may include zero, so they stand evenly, as names do.
  const even = !numeric || axis.endsWith("phase_noise");
  const groups = new Map();
  for (const point of points) {
    const others = Object.keys(values).filter((name) => name !== axis);
    const key = others.map((name) => `${name} ${shown(name, point.values[name])}`).join(", ");
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key)[steps.indexOf(point.values[axis])] = point.index;
  }
  const all = [...groups].flatMap(([key, indices]) =>
    plan.receivers.map((receiver) => ({ label: format.facts(receiver, key), receiver, indices })));
  const curves = all.slice(0, COLOURS.length);
  const bounds = curves.filter((curve) => curve.receiver === plan.receivers[0]);
  const xs = even ? steps.map((_, n) => n) : steps;
  const pad = (xs.at(-1) - xs[0]) / 20 || 1;
  const x = {
    scale: { range: () => [xs[0] - pad, xs.at(-1) + pad] },
    axis: {
      splits: () => xs.filter((_, n) => n % Math.ceil(xs.length / 6) === 0),
      values: (chart, at) => at.map((value) => (axis ? shown(axis, steps[xs.indexOf(value)]) : "")),
    },
  };
  const style = (curve, n) => line(curve.label, COLOURS[n], { points: { show: true, size: 5 } });
  const bound = () => line("HCRLB", "muted", { ...dashed, points: { show: xs.length < 2 } });
  const shared = { parent: $("#curves"), x, y: LOGARITHMIC, legend: { show: false } };
  const mse = (part, title) => plot(`curve-${part}`, title, [...curves.map(style), ...bounds.map(bound)], shared);
  const made = { id, axis, xs, curves, bounds, hidden: all.length - curves.length, bars: [] };
  const range = (chart) => {
    const ends = made.bars.flatMap((bar) => [(bar.value || bar.high) / 2, bar.high]);
    return LOGARITHMIC.scale.range(chart, ends.length && Math.min(...ends), Math.min(Math.max(...ends), 0.8));
  };
  made.ber = plot("curve-ber", "BER", curves.map(style), {
    ...shared,
    y: { ...LOGARITHMIC, scale: { distr: 3, range } },
    hooks: { draw: [(chart) => drawBars(chart, made.bars)] },
  });
  return Object.assign(made, { channel: mse("channel", "MSE"), phase: mse("phase", "MSE of the phase") });
}

/** Each 95% interval, or for a point with no errors a triangle under its upper limit. */
function drawBars(chart, bars) {
  const { ctx } = chart;
  const size = 4 * devicePixelRatio;
  ctx.save();
  ctx.setLineDash([]);
  ctx.lineWidth = devicePixelRatio;
  for (const { x, value, low, high, series } of bars) {
    const at = chart.valToPos(x, "x", true);
    const [top, foot] = [high, Math.max(low, chart.scales.y.min)].map((y) => chart.valToPos(y, "y", true));
    ctx.strokeStyle = chart.series[series].stroke();
    ctx.beginPath();
    ctx.moveTo(at - size, top);
    ctx.lineTo(at + size, top);
    if (value) ctx.moveTo(at, top);
    ctx.lineTo(at, value ? foot : top + 2 * size);
    if (!value) ctx.closePath();
    ctx.stroke();
  }
  ctx.restore();
}

export function showCurves(campaign) {
  $("#curves").hidden = $("#curve-keys").hidden = !campaign.captures;
  if (layout?.id !== campaign.id) {
    for (const old of layout ? [layout.ber, layout.channel, layout.phase] : []) old.remove();
    layout = arrange(campaign);
  }
  const { axis, xs, curves, bounds, hidden } = layout;
  const along = (curve, pick) => xs.map((_, n) => {
    const point = campaign.points[curve.indices[n]];
    return point && pick(point);
  });
  const tallies = curves.map((curve) => along(curve, (point) => point.receivers[curve.receiver]));
  layout.bars = tallies.flatMap((list, series) => list.flatMap((tally, n) => (tally?.bits
    ? [{ x: xs[n], value: tally.ber, low: tally.ber_low, high: tally.ber_high, series: series + 1 }]
    : [])));
  layout.ber(axis ? `against ${axis}` : "", xs, ...tallies.map((list) => list.map((tally) => positive(tally?.ber))));
  $("#curve-ber").classList.toggle("blank", !layout.bars.length);

  const errors = (part) => [
    ...curves.map((curve) => along(curve, (point) => positive(point.mse[curve.receiver]?.[part]))),
    ...bounds.map((curve) => along(curve, (point) => positive(point.hcrlb[part]))),
  ];
  const apart = campaign.points.some((point) => Object.values(point.mse).some((mse) => mse.h));
  layout.channel(apart ? "of the first hop" : "of both hops as one", xs, ...errors(apart ? "h" : "combined"));
  layout.phase("rad²", xs, ...errors("phase"));
  fill($("#curve-keys"), [
    ...curves.map((curve, n) => el(`li.key.${COLOURS[n]}`, curve.label)),
    el("li.key.dashed", "HCRLB"),
    el("li", "Bars are 95% intervals. ▽ is the upper limit of a point with no errors."),
    hidden > 0 && el("li", `${format.several(hidden, "more curve")} in the table and the report.`),
  ]);
}
