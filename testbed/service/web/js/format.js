// Numbers as people read them. A figure that could not be had is a dash, never a zero.

const orDash = (format) => (value, ...rest) => (value == null ? "–" : format(value, ...rest));
const minus = (text) => text.replace("-", "−");
const SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹";

export const count = orDash((value) => value.toLocaleString("en"));

export const several = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export const decibels = orDash((value) => `${minus(value.toFixed(1))} dB`);

export const signed = orDash((value) => (value >= 0 ? "+" : "") + minus(value.toFixed(1)));

export const powerOfTen = (exponent) =>
  "10" + String(exponent).replace("-", "⁻").replace(/\d/g, (digit) => SUPERSCRIPTS[digit]);

export const scientific = orDash((value) => {
  if (value === 0) return "0";
  const [mantissa, exponent] = value.toExponential(1).split("e");
  return `${mantissa}×${powerOfTen(Number(exponent))}`;
});

function scaled(value, units, digits) {
  const step = Math.min(Math.floor(Math.log10(Math.max(Math.abs(value), 1)) / 3), units.length - 1);
  return `${minus(String(Number((value / 1000 ** step).toPrecision(digits))))} ${units[step]}`;
}

export const hertz = orDash((value, digits = 7) => scaled(value, ["Hz", "kHz", "MHz", "GHz"], digits));

export const rate = orDash((value) => scaled(value, ["S/s", "kS/s", "MS/s"], 6));

export const bytes = orDash((value) => scaled(value, ["B", "kB", "MB", "GB", "TB"], 3));

export const duration = orDash((seconds) => {
  if (seconds < 90) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
});

export const moment = orDash((iso) =>
  new Date(iso).toLocaleString(undefined, {
    month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23",
  }));

export const facts = (...parts) => parts.filter(Boolean).join(" · ");
