// Draws bars as candles in SVG. The pointer or the arrow keys choose one to read.

import { clock, count, el, note, price, svg, update } from "./dom.js";

const [HEIGHT, PRICES_TOP, PRICES_BOTTOM, VOLUMES_TOP, VOLUMES_BOTTOM] = [380, 12, 280, 296, 356];
const [AXIS_WIDTH, NARROWEST, WIDEST, LABEL_GAP] = [76, 7, 26, 70];
const STEPS = { ArrowLeft: -1, ArrowRight: 1, PageUp: -30, PageDown: 30, Home: -Infinity, End: Infinity };

export class Candles {
  #bars = [];
  #emptyText = "Loading the bars…";
  #chosen = null; // null follows the newest
  #first = 0;
  #step = WIDEST;
  #isDue = false;
  #readout = el("p", { class: "readout" });
  #plot = el("div", {
    class: "plot",
    tabindex: 0,
    role: "group",
    "aria-label": "Candles. The arrow keys choose a bar.",
    keydown: (event) => this.#onKey(event),
    pointermove: (event) => this.#onPointer(event),
    pointerleave: (event) => event.pointerType === "mouse" && this.#choose(null),
    focus: () => (this.#readout.ariaLive = "polite"),
    blur: () => (this.#readout.ariaLive = null),
  });
  #legend = el(
    "p",
    { class: "legend quiet" },
    el("span", { class: "partial" }, "Partial: it took in trades from a gap"),
    el("span", { class: "forming" }, "Still forming"),
    el("span", {}, "← → choose a bar"),
  );
  element = el("div", {}, this.#readout, this.#plot, this.#legend);

  constructor(signal) {
    const resizing = new ResizeObserver(() => this.#schedule());
    resizing.observe(this.#plot);
    signal.addEventListener("abort", () => resizing.disconnect());
  }

  show(bars, emptyText) {
    [this.#bars, this.#emptyText] = [bars, emptyText];
    this.#schedule();
  }

  get #index() {
    return Math.min(this.#chosen ?? Infinity, this.#bars.length - 1);
  }

  #onKey(event) {
    if (!Object.hasOwn(STEPS, event.key)) return;
    event.preventDefault();
    this.#choose(this.#index + STEPS[event.key]);
  }

  #onPointer(event) {
    const x = event.clientX - this.#plot.getBoundingClientRect().left;
    if (x < this.#plot.clientWidth - AXIS_WIDTH) this.#choose(this.#first + Math.floor(x / this.#step));
  }

  #choose(index) {
    this.#chosen = index === null || index >= this.#bars.length - 1 ? null : Math.max(0, index);
    this.#schedule();
  }

  #schedule() {
    if (this.#isDue) return;
    this.#isDue = true;
    requestAnimationFrame(() => {
      this.#isDue = false;
      this.#draw();
    });
  }

  #draw() {
    const bars = this.#bars;
    this.#legend.hidden = this.#readout.hidden = !bars.length;
    if (!bars.length) return update(this.#plot, note(this.#emptyText));
    const width = this.#plot.clientWidth - AXIS_WIDTH;
    const fitting = Math.max(1, Math.min(bars.length, Math.floor(width / NARROWEST)));
    this.#step = Math.min(WIDEST, width / fitting);
    this.#first = Math.max(0, Math.min(this.#index, Math.max(this.#first, this.#index - fitting + 1), bars.length - fitting));
    const shown = bars.slice(this.#first, this.#first + fitting);
    update(this.#plot, picture(shown, this.#index - this.#first, width, this.#step));
    update(this.#readout, readout(bars[this.#index]));
  }
}

function picture(bars, chosen, width, step) {
  const [lowest, highest] = [Math.min(...bars.map((bar) => bar.low)), Math.max(...bars.map((bar) => bar.high))];
  const margin = (highest - lowest) * 0.05 || Math.abs(highest) * 0.001 || 1;
  const [bottom, top] = [lowest - margin, highest + margin];
  const y = (value) => PRICES_BOTTOM - ((value - bottom) / (top - bottom)) * (PRICES_BOTTOM - PRICES_TOP);
  const mostVolume = Math.max(1, ...bars.map((bar) => bar.volume ?? 0));
  const band = (kind, index) => svg("rect", { class: kind, x: index * step, width: step, height: VOLUMES_BOTTOM });

  const candle = (bar, index) => {
    const [middle, body] = [(index + 0.5) * step, Math.max(3, step * 0.62)];
    const [x, open, close] = [middle - body / 2, y(bar.open), y(bar.close)];
    const volume = ((bar.volume ?? 0) / mostVolume) * (VOLUMES_BOTTOM - VOLUMES_TOP);
    const kinds = ["candle", close <= open ? "rise" : "fall", bar.partial && "partial", !bar.closed && "forming"];
    return svg(
      "g",
      { class: kinds.filter(Boolean).join(" ") },
      bar.partial && [band("mark", index), svg("path", { class: "flag", d: `M${middle - 4} 0h8l-4 7z` })],
      svg("line", { x1: middle, x2: middle, y1: y(bar.high), y2: y(bar.low) }),
      svg("rect", { class: "body", x, width: body, y: Math.min(open, close), height: Math.abs(open - close) || 1 }),
      svg("rect", { class: "volume", x, width: body, y: VOLUMES_BOTTOM - volume, height: volume }),
    );
  };
  const level = (value) => [
    svg("line", { class: "grid", x2: width, y1: y(value), y2: y(value) }),
    svg("text", { x: width + 8, y: y(value) + 4 }, price(value)),
  ];
  const time = (bar, index) =>
    index % Math.ceil(LABEL_GAP / step) === 0 && svg("text", { x: index * step, y: HEIGHT - 6 }, clock(bar.start));
  return svg(
    "svg",
    { width: width + AXIS_WIDTH, height: HEIGHT, "aria-hidden": "true" },
    band("chosen", chosen),
    roundLevels(bottom, top).map(level),
    mostVolume > 1 && svg("text", { x: width + 8, y: VOLUMES_BOTTOM }, "Volume"),
    bars.map(candle),
    bars.map(time),
  );
}

/** About five prices at multiples of 1, 2 or 5. */
function roundLevels(bottom, top) {
  const rough = (top - bottom) / 7;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const gap = unit * [1, 2, 5, 10].find((times) => unit * times >= rough);
  const first = Math.ceil(bottom / gap);
  return Array.from({ length: Math.floor(top / gap) - first + 1 }, (_, index) => (first + index) * gap);
}

function readout(bar) {
  const figures = { Open: price(bar.open), High: price(bar.high), Low: price(bar.low), Close: price(bar.close) };
  return [
    el("strong", {}, clock(bar.start)),
    Object.entries({ ...figures, Volume: count(bar.volume) }).map(([name, value]) =>
      el("span", {}, el("span", { class: "quiet" }, `${name} `), value),
    ),
    bar.partial && el("span", { class: "warn" }, "Partial"),
    !bar.closed && el("span", { class: "quiet" }, "Forming"),
  ];
}
