// Requests, tokens and money over time. Each part of a bar is a link to the rows that it counts.

import { cardWith, el, note, span, utc } from "./dom.js";
import { SUMS, opening, shown } from "./figures.js";

/** @typedef {import("./api.js").Summary} Summary */
/** @typedef {(keyof import("./api.js").Sums)[]} Names */

const HOUR = 3_600_000;
/** Of these, the first that needs few enough labels parts the time axis. */
const TICKS = [0.25, 1, 6, 48, 168].map((hours) => hours * HOUR);
const MOST_TICKS = 5;

/** The least round number that is not under `value`. @param {number} value */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 3, 4, 5, 6, 8].find((digit) => digit * power >= value) ?? 10);
}

/** @param {string} title @param {Names} names @param {Summary} summary @param {import("./dom.js").Fields} filter */
function plot(title, names, { series, step }, filter) {
  const most = Math.max(...series.map((point) => names.reduce((sum, name) => sum + Number(point[name]), 0)));
  if (most === 0) return null;
  const top = ceiling(most);
  const bars = series.map((point) => {
    const [since, until] = [point.time, point.time + step];
    const parts = names.filter((name) => Number(point[name]) > 0).map((name) => {
      const label = `${SUMS[name][0]}: ${shown(point[name])}, ${utc(since).slice(0, 16)} to ${utc(until).slice(11, 16)} UTC`;
      const attributes = { class: name, "data-key": name, "aria-label": label, tabindex: -1, title: null };
      const part = opening(name, point[name], { ...filter, ...SUMS[name][1], since, until }, attributes);
      part.style.height = `${(Number(point[name]) / top) * 100}%`;
      return part;
    });
    return el("div", { "data-key": since }, ...parts);
  });
  const label = `${title} over time. The arrow keys choose a bar, and Enter shows its rows.`;
  const area = el("div", { class: "bars", role: "group", "aria-label": label }, ...bars);
  [...area.querySelectorAll("a")].at(-1)?.setAttribute("tabindex", "0");
  const present = names.filter((name) => series.some((point) => Number(point[name]) > 0));
  const legend = el("div", { class: "legend" }, ...present.map((name) => el("span", {}, el("i", { class: name }), SUMS[name][0])));
  const scale = names[0] === "spend" ? shown(top.toFixed(9)) : top.toLocaleString("en", { notation: "compact" });
  return el("div", { class: names.length > 1 ? "plot tall" : "plot", "data-key": title }, legend, el("small", {}, scale), area);
}

/** @param {Summary} summary */
function axis({ series, step, since }) {
  const length = series.length * step;
  const every = TICKS.find((tick) => length / tick <= MOST_TICKS) ?? length;
  const labels = [];
  for (let tick = Math.ceil(since / every) * every; tick < since + length; tick += every) {
    const day = new Date(tick).toLocaleDateString("en", { month: "short", day: "numeric", timeZone: "UTC" });
    const label = el("span", {}, tick % (24 * HOUR) === 0 ? day : utc(tick).slice(11, 16));
    label.style.left = `${((tick - since) / length) * 100}%`;
    labels.push(label);
  }
  return el("div", { class: "axis" }, ...labels);
}

/** @param {Summary} summary @param {import("./dom.js").Fields} filter */
export function chart(summary, filter) {
  const plots = [
    plot("Requests", ["calls", "reads", "admitted", "refusals"], summary, filter),
    plot("Money", ["spend"], summary, filter),
    plot("Tokens", ["tokens"], summary, filter),
  ];
  if (!plots[0]) return cardWith("Over time", null, note("No requests in this period."));
  const step = { 60_000: "minute", [HOUR]: "hour" }[summary.step] ?? span(summary.step);
  return cardWith("Over time", el("small", {}, `per ${step}, UTC`), ...plots, axis(summary));
}

// A chart is one stop for Tab, and the arrow keys move within it.
document.addEventListener("keydown", (event) => {
  const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  const from = /** @type {HTMLAnchorElement} */ (event.target);
  const parts = [...(from.closest(".bars")?.querySelectorAll("a") ?? [])];
  if (!move || event.altKey || parts.length === 0) return;
  event.preventDefault();
  parts[parts.indexOf(from) + move]?.focus();
});
