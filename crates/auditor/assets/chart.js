// Reads against refusals over time. A click or Enter leads to the rows under the cursor.

import { el, number, rowsAt } from "./dom.js";

const HEIGHT = 230;
const KEYS = "Arrow keys choose a time, and Enter shows its rows.";

const colour = (/** @type {string} */ name) => () => getComputedStyle(document.body).getPropertyValue(name);

/** @param {string} label @param {string} name @param {-1 | 1} align @returns {import("uplot").Series} */
function bars(label, name, align) {
  const paths = uPlot.paths.bars?.({ size: [0.42, 40], align });
  return { label, paths, width: 0, stroke: colour(name), fill: colour(name), points: { show: false } };
}

/** @returns {import("uplot").Options} */
function options() {
  const line = { stroke: colour("--line"), width: 1 };
  const axis = { stroke: colour("--soft"), grid: line, ticks: line };
  const whole = [0, 1, 2, 3, 4, 5, 6, 7, 8].flatMap((power) => [1, 2, 5].map((digit) => digit * 10 ** power));
  const compact = new Intl.NumberFormat("en", { notation: "compact" });
  const times = [
    [86_400, "{MMM} {D}", null, null, null, null, null, null, 1],
    [1, "{HH}:{mm}", null, null, null, null, null, null, 1],
  ];
  return {
    width: 300,
    height: HEIGHT,
    cursor: { y: false, drag: { x: false }, points: { show: false } },
    legend: { markers: { width: 0, fill: (_, at) => (at === 1 ? "var(--read)" : "var(--refusal)") } },
    scales: {
      x: { range: (plot, first, last) => [first - stepOf(plot) / 2, last + stepOf(plot) / 2] },
      y: { range: (_, __, most) => [0, Math.max(most, 4) * 1.08] },
    },
    axes: [
      { ...axis, grid: { show: false }, size: 30, space: 70, values: times },
      { ...axis, size: 46, incrs: whole, values: (_, ticks) => ticks.map(compact.format) },
    ],
    series: [
      { value: "{YYYY}-{MM}-{DD} {HH}:{mm}" },
      bars("Reads", "--read", -1),
      bars("Refusals", "--refusal", 1),
    ],
  };
}

/** The seconds between two points. @param {import("uplot")} plot */
const stepOf = (plot) => plot.data[0][1] - plot.data[0][0] || 60;

export function chart() {
  const node = el("div", { tabindex: 0, role: "group", "aria-label": `Reads and refusals over time. ${KEYS}` });
  const plot = new uPlot(options(), [[], [], []], node);
  const open = () => {
    const at = plot.cursor.idx;
    if (typeof at !== "number") return;
    const since = plot.data[0][at] * 1000;
    location.hash = rowsAt({ since, until: since + stepOf(plot) * 1000 });
  };
  plot.over.addEventListener("click", open);
  node.addEventListener("keydown", (event) => {
    const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (event.key === "Enter") open();
    if (!move) return;
    event.preventDefault();
    const last = plot.data[0].length - 1;
    const at = Math.max(0, Math.min(last, (plot.cursor.idx ?? last + 1) + move));
    plot.setCursor({ left: plot.valToPos(plot.data[0][at], "x"), top: 10 });
    node.ariaLabel = `${number(plot.data[1][at] ?? 0)} reads and ${number(plot.data[2][at] ?? 0)} refusals. ${KEYS}`;
  });
  const resizing = new ResizeObserver(() => plot.setSize({ width: node.clientWidth || 300, height: HEIGHT }));
  resizing.observe(node);
  const scheme = matchMedia("(prefers-color-scheme: dark)");
  scheme.onchange = () => plot.redraw();
  return {
    node,
    /** @param {import("./api.js").Point[]} series */
    show(series) {
      const times = series.map((point) => point.time / 1000);
      plot.setData([times, series.map((point) => point.reads), series.map((point) => point.refusals)]);
    },
    close() {
      scheme.onchange = null;
      resizing.disconnect();
      plot.destroy();
    },
  };
}
