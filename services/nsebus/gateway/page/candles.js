// Draws bars as candles in SVG. Dragging pans them, and the pointer or the arrow keys choose one to read.

import { clock, count, el, note, price, svg, update } from "./dom.js";

const [HEIGHT, PRICES_TOP, PRICES_BOTTOM, VOLUMES_TOP, VOLUMES_BOTTOM] = [380, 12, 280, 296, 356];
const [AXIS_WIDTH, NARROWEST, WIDEST, LABEL_GAP] = [76, 7, 26, 90];
const STEPS = { ArrowLeft: -1, ArrowRight: 1, PageUp: -30, PageDown: 30, Home: -Infinity, End: Infinity };
const SPARE_BARS = 60;

export class Candles {
  #bars = [];
  #emptyText = "Loading the bars…";
  // These two are a bar's start, so that they outlast older bars' arrival. Null follows the newest.
  #chosen = null;
  #rightmost = null;
  #drag = null;
  #isDue = false;
  #readout = el("p", { class: "readout" });
  #plot = el("div", {
    class: "plot",
    tabindex: 0,
    role: "group",
    "aria-label": "Candles. The arrow keys choose a bar.",
    keydown: (event) => this.#onKey(event),
    pointerdown: (event) => this.#startDrag(event),
    pointermove: (event) => this.#onMove(event),
    lostpointercapture: () => (this.#drag = null),
    pointerleave: (event) => event.pointerType === "mouse" && this.#choose(null),
    click: (event) => this.#chooseAt(event),
    wheel: (event) => this.#onWheel(event),
    focus: () => (this.#readout.ariaLive = "polite"),
    blur: () => (this.#readout.ariaLive = null),
  });
  #latest = el("button", { class: "latest", hidden: true, click: () => this.#follow() }, "Back to the latest");
  #legend = el(
    "p",
    { class: "legend quiet" },
    el("span", { class: "partial" }, "Partial: it took in trades from a gap"),
    el("span", { class: "forming" }, "Still forming"),
    el("span", {}, "Drag, or ← → to go back"),
  );
  element = el("div", { class: "chart" }, this.#readout, this.#plot, this.#latest, this.#legend);

  constructor(signal) {
    const resizing = new ResizeObserver(() => this.#schedule());
    resizing.observe(this.#plot);
    signal.addEventListener("abort", () => resizing.disconnect());
  }

  show(bars, emptyText) {
    this.#bars = bars;
    this.#emptyText = emptyText;
    this.#schedule();
  }

  /** Whether the view is near the oldest bar that it has. */
  get wantsOlder() {
    return this.#first < SPARE_BARS;
  }

  get #width() {
    return this.#plot.clientWidth - AXIS_WIDTH;
  }

  get #fitting() {
    return Math.max(1, Math.min(this.#bars.length, Math.floor(this.#width / NARROWEST)));
  }

  get #step() {
    return Math.min(WIDEST, this.#width / this.#fitting);
  }

  get #last() {
    return Math.max(this.#indexOf(this.#rightmost), this.#fitting - 1);
  }

  get #first() {
    return this.#last - this.#fitting + 1;
  }

  get #index() {
    return Math.min(Math.max(this.#indexOf(this.#chosen), this.#first), this.#last);
  }

  #indexOf(start) {
    return start === null ? this.#bars.length - 1 : this.#bars.findLastIndex((bar) => bar.start <= start);
  }

  #startOf(index) {
    return index === null || index >= this.#bars.length - 1 ? null : (this.#bars[Math.max(0, index)]?.start ?? null);
  }

  #onKey(event) {
    if (!Object.hasOwn(STEPS, event.key)) return;
    event.preventDefault();
    const index = Math.max(0, this.#index + STEPS[event.key]);
    this.#panTo(Math.max(index, Math.min(this.#last, index + this.#fitting - 1)));
    this.#choose(index);
  }

  #startDrag(event) {
    this.#plot.setPointerCapture(event.pointerId);
    this.#drag = { x: event.clientX };
  }

  #onMove(event) {
    if (!this.#drag) return event.pointerType === "mouse" && this.#chooseAt(event);
    const bars = Math.trunc((event.clientX - this.#drag.x) / this.#step);
    this.#drag.x += bars * this.#step;
    if (bars) this.#panTo(this.#last - bars);
  }

  #onWheel(event) {
    if (Math.abs(event.deltaX) <= Math.abs(event.deltaY)) return;
    event.preventDefault();
    this.#panTo(this.#last + Math.round(event.deltaX / this.#step));
  }

  #chooseAt(event) {
    const x = event.clientX - this.#plot.getBoundingClientRect().left;
    if (x < this.#width) this.#choose(this.#first + Math.floor(x / this.#step));
  }

  #choose(index) {
    this.#chosen = this.#startOf(index);
    this.#schedule();
  }

  #panTo(last) {
    this.#rightmost = this.#startOf(Math.max(last, this.#fitting - 1));
    this.#schedule();
  }

  #follow() {
    this.#panTo(Infinity);
    this.#choose(null);
    this.#plot.focus({ preventScroll: true });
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
    this.#latest.hidden = !bars.length || (this.#rightmost ?? this.#chosen) === null;
    if (!bars.length) return update(this.#plot, note(this.#emptyText));
    const shown = bars.slice(this.#first, this.#last + 1);
    update(this.#plot, picture(shown, this.#index - this.#first, this.#width, this.#step));
    update(this.#readout, readout(bars[this.#index]));
  }
}

const isWithinADay = (bar) => bar.interval.endsWith("m");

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
  const every = Math.ceil(LABEL_GAP / step);
  const time = (bar, index) => {
    const isSameDay = isWithinADay(bar) && bars[index - every]?.trade_date === bar.trade_date;
    const label = isSameDay ? clock(bar.start) : bar.start.slice(0, 10);
    return index % every === 0 && svg("text", { x: index * step, y: HEIGHT - 6 }, label);
  };
  const dayBreak = (bar, index) =>
    index > 0 &&
    isWithinADay(bar) &&
    bars[index - 1].trade_date !== bar.trade_date &&
    svg("line", { class: "grid", x1: index * step, x2: index * step, y2: VOLUMES_BOTTOM });
  return svg(
    "svg",
    { width: width + AXIS_WIDTH, height: HEIGHT, "aria-hidden": "true" },
    band("chosen", chosen),
    roundLevels(bottom, top).map(level),
    mostVolume > 1 && svg("text", { x: width + 8, y: VOLUMES_BOTTOM }, "Volume"),
    bars.map(dayBreak),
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
    el("strong", {}, bar.start.slice(0, 10), isWithinADay(bar) && ` ${clock(bar.start)}`),
    Object.entries({ ...figures, Volume: count(bar.volume) }).map(([name, value]) =>
      el("span", {}, el("span", { class: "quiet" }, `${name} `), value),
    ),
    bar.partial && el("span", { class: "warn" }, "Partial"),
    !bar.closed && el("span", { class: "quiet" }, "Forming"),
  ];
}
