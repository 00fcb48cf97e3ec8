// A line plot with a legend, drawn in SVG at the width that it is given.

import { fill, h, svg } from "./dom.js";

const HEIGHT = 150;
const MARGIN = { left: 50, right: 6, top: 8, bottom: 20 };

/** The least round number that is at least `value`. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 4, 6, 8, 10].find((step) => step * power >= value * (1 - 1e-9));
}

/** Runs of points, split where a value is missing. */
function runsOf(points) {
  const runs = [[]];
  for (const point of points) {
    if (Number.isFinite(point[1])) runs.at(-1).push(point);
    else runs.push([]);
  }
  return runs.filter((run) => run.length);
}

export class Plot {
  /** The vertical axis starts at 0 and reaches `least` or more; without `least` it fits the data. */
  constructor({ title, note, format, least, whenEmpty }) {
    Object.assign(this, { format, least, whenEmpty });
    this.legend = h("div", { class: "legend" });
    this.canvas = svg("svg", { "aria-hidden": "true" });
    const caption = h("figcaption", {}, h("h2", {}, title), h("p", { class: "note" }, note));
    this.element = h("figure", { class: "plot" }, caption, this.legend, this.canvas);
    new ResizeObserver(() => this.#paint()).observe(this.element);
  }

  /** `series` are `{name, value, points: [[x, y]]}`. `ticks` are `[x, label]`, and span the axis. */
  draw(series, ticks) {
    Object.assign(this, { series, ticks });
    const entry = ({ name, value }, n) =>
      h("span", { class: `series-${n}` }, h("strong", {}, this.format(value)), name);
    fill(this.legend, series.map(entry));
    this.#paint();
  }

  #range(values) {
    if (this.least) return [0, roundUp(Math.max(this.least, ...values))];
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return low < high ? [low, high] : [low - 1, high + 1];
  }

  #paint() {
    const width = this.canvas.clientWidth;
    if (!width || !this.series) return;
    const runs = this.series.map(({ points }) => runsOf(points));
    const values = runs.flat(2).map(([, value]) => value);
    const [low, high] = this.#range(values);
    const [first, last] = [this.ticks[0][0], this.ticks.at(-1)[0]];
    const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, HEIGHT - MARGIN.bottom];
    const x = (value) => left + ((value - first) / (last - first || 1)) * (right - left);
    const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - MARGIN.top);

    const level = (value) => [
      svg("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 7, y: y(value) + 4, "text-anchor": "end" }, this.format(value)),
    ];
    const tick = ([value, label]) => {
      const anchor = value === first ? "start" : value === last ? "end" : "middle";
      return svg("text", { x: x(value), y: HEIGHT - 3, "text-anchor": anchor }, label);
    };
    const trace = (run) => {
      const d = `M${run.map(([a, b]) => `${x(a).toFixed(1)} ${y(b).toFixed(1)}`).join("L")}`;
      if (run.length === 1) return svg("path", { class: "line dots", d: `${d}h0` });
      const area = svg("path", { class: "area", d: `${d}V${bottom}H${x(run[0][0])}Z` });
      return [runs.length === 1 && area, svg("path", { class: "line", d })];
    };
    fill(
      this.canvas,
      [low, (low + high) / 2, high].map(level),
      this.ticks.map(tick),
      runs.map((own, n) => svg("g", { class: `series-${n}` }, own.map(trace))).reverse(),
      !values.length &&
        svg(
          "text",
          { x: (left + right) / 2, y: bottom / 3, "text-anchor": "middle" },
          this.whenEmpty,
        ),
    );
  }
}
