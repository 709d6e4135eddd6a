// Plots on uPlot, and the six of a capture's view.

import { $, el, setText } from "./dom.js";
import * as format from "./format.js";

const HEIGHT = 205;
const FONT = "11px system-ui, sans-serif";

const colour = (name) => () => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
export const line = (label, name, more) =>
  ({ label, stroke: colour(name), swatch: `var(--${name})`, width: 1.6, points: { show: false }, ...more });
// A curve of one point has no line to draw.
const curve = (label, name, more) => line(label, name, { points: { show: (plot) => plot.data[0].length < 3 }, ...more });
export const dashed = { dash: [5, 4], width: 1.3 };
const ticks = (plot, values) => values.map((value) => uPlot.fmtNum(value).replace("-", "−"));

const axis = (more) => ({
  font: FONT, labelFont: FONT, labelSize: 16, gap: 3, values: ticks, stroke: colour("muted"),
  grid: { stroke: colour("grid"), width: 1 }, ticks: { show: false }, ...more,
});

/** At least `span` high, so that a flat curve looks flat. */
const atLeast = (span) => (plot, low, high) => {
  const pad = Math.max((span - (high - low)) / 2, (high - low) * 0.08);
  return low == null ? [0, span] : [low - pad, high + pad];
};

export const LOGARITHMIC = {
  scale: {
    distr: 3,
    range: (plot, low, high) => low > 0
      ? [10 ** Math.floor(Math.log10(low) - 0.05), 10 ** Math.ceil(Math.log10(high) + 0.05)]
      : [1e-6, 1],
  },
  axis: {
    splits: (plot, index, low, high) => {
      const first = Math.round(Math.log10(low));
      return Array.from({ length: Math.round(Math.log10(high)) - first + 1 }, (_, n) => 10 ** (first + n));
    },
    filter: (plot, values) => values,
    values: (plot, values) => values.map((value) => format.powerOfTen(Math.round(Math.log10(value)))),
  },
};

/** A titled plot that follows its box's width. Returns the function that gives it data. */
export function plot(id, title, series, { parent = $("#plots"), x = {}, y = {}, ...more }) {
  const caption = el("span.muted");
  const box = Object.assign(el("figure.blank", el("h3", title, " ", caption)), { id });
  box.dataset.blank = "Nothing to show";
  parent.append(box);
  const chart = new uPlot({
    width: 300, height: HEIGHT, padding: [10, 14, 0, 0], series: [{}, ...series],
    cursor: { show: false },
    legend: {
      live: false,
      markers: {
        stroke: (self, index) => self.series[index].swatch,
        dash: (self, index) => (self.series[index].dash ? "dashed" : "solid"),
      },
    },
    scales: { x: { time: false, ...x.scale }, y: { ...y.scale } },
    axes: [axis({ size: 22, space: 55, ...x.axis }), axis({ size: 48, space: 28, ...y.axis })],
    ...more,
  }, [[], ...series.map(() => [])], box);
  const resizing = new ResizeObserver(() => box.clientWidth && chart.setSize({ width: box.clientWidth, height: HEIGHT }));
  resizing.observe(box);
  const scheme = matchMedia("(prefers-color-scheme: dark)");
  scheme.onchange = () => chart.redraw(true, true);

  const update = (text, xs, ...columns) => {
    const filled = columns.map((column) => xs.map((_, index) => column[index] ?? null));
    const present = filled.map((column) => column.some((value) => value != null));
    setText(caption, text);
    box.classList.toggle("blank", !present.includes(true));
    box.querySelectorAll(".u-series").forEach((entry, index) => (entry.hidden = !present[index]));
    chart.setData([xs, ...filled]);
  };
  update.remove = () => {
    resizing.disconnect();
    scheme.onchange = null;
    chart.destroy();
    box.remove();
  };
  return update;
}

function dots(chart, index) {
  const { ctx, data, bbox } = chart;
  const radius = 1.3 * devicePixelRatio;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  ctx.fillStyle = colour("blue")();
  ctx.globalAlpha = 0.45;
  data[0].forEach((i, n) => {
    ctx.beginPath();
    ctx.arc(chart.valToPos(i, "x", true), chart.valToPos(data[index][n], "y", true), radius, 0, 2 * Math.PI);
    ctx.fill();
  });
  ctx.restore();
  return null;
}

const REACH = 1.6;
// I spans as much more than Q as the plot is wider than high, so that a square looks square.
const squareRange = (chart) => {
  const reach = REACH * (chart.width - 62) / (HEIGHT - 32);
  return [-reach, reach];
};
const positive = (values) => values.map((value) => (value > 0 ? value : null));
const PACKETS = { scale: { range: (chart, low, high) => [0, high || 1] } };

const spectrum = plot("spectrum", "Spectrum", [line("at the destination", "blue", { width: 1.3 })], {
  y: { scale: { range: atLeast(20) } },
});
const constellation = plot("constellation", "Constellation", [line("equalised data symbols", "blue", { paths: dots })], {
  x: { scale: { range: squareRange }, axis: { incrs: [1], space: 20 } },
  y: { scale: { range: [-REACH, REACH] }, axis: { incrs: [1] } },
});
const responses = plot("responses", "Hop responses", [
  line("first hop, h", "blue"), line("second hop, g", "orange"), line("combined", "muted", dashed),
], { y: { scale: { range: atLeast(6) } } });
const phase = plot("phase", "Phase track", [line("estimate", "blue"), line("reference", "muted", dashed)], {
  y: { scale: { range: atLeast(0.04) } },
});
const ber = plot("ber", "BER", [curve("over the packets found so far", "blue")], { x: PACKETS, y: LOGARITHMIC });
const PARTS = { h: "blue", g: "orange", phase: "green", combined: "muted" };
const mse = plot("mse", "MSE", [
  ...Object.entries(PARTS).map(([part, name]) => curve(part, name)),
  ...Object.entries(PARTS).map(([part, name]) => curve(`${part} bound`, name, { ...dashed, class: "bound" })),
], { x: PACKETS, y: LOGARITHMIC });

/** Draw a view, or clear the plots if there is none. */
export function showPlots(view, result) {
  const list = (name) => view?.[name] ?? [];
  const { packets = [], ber: rates = [], mse: errors = [], hcrlb = [] } = view?.history ?? {};
  const rate = result?.sample_rate_hz;
  const reference = result?.mse_reference;

  spectrum(`dBFS against ${rate ? "kHz" : "sample rates"}`,
    list("frequency").map((f) => f * (rate ? rate / 1e3 : 1)), list("spectrum_db"));

  // uPlot wants rising x.
  const points = list("constellation_i").map((i, n) => [i, view.constellation_q[n]]).sort((a, b) => a[0] - b[0]);
  constellation("Q against I", points.map(([i]) => i), points.map(([, q]) => q));

  responses("dB against subcarrier", list("carriers"), list("h_db"), list("g_db"), list("combined_db"));
  phase("radians against sample, less CFO", list("phase").map((_, n) => n), list("phase"), list("phase_reference"));

  ber("against packets", packets, positive(rates));
  $("#ber").dataset.blank = result?.bits ? `No errors in ${format.count(result.bits)} bits` : "Nothing to show";

  const apart = errors.some((entry) => entry.h != null);
  const columns = (entries) => Object.keys(PARTS).map((part) =>
    part === "combined" && apart ? [] : positive(entries.map((entry) => entry[part])));
  mse(format.facts("against packets, HCRLB dashed", reference), packets, ...columns(errors), ...columns(hcrlb));
}
