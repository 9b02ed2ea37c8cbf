// An instrument's candles. Requests bring the past, as far as it is scrolled, and the socket keeps it true.

import { follow, get, getAll, repeat } from "./api.js";
import { Candles } from "./candles.js";
import { change, choices, el, link, note, price, update } from "./dom.js";
import { search } from "./search.js";

const BARS_A_REQUEST = 300;
const SUMMED = ["1w", "1M"];
const CONTINUOUS = /-I{1,3}$/;
const POLL_MS = 5000;
let intervals;

export function instrument(view, signal) {
  const box = el("div", {}, view.name && note("Loading the bars…"));
  const opening = new AbortController();
  const open = async () => {
    intervals ??= (await get("../openapi.json", {}, signal)).paths["/v1/bars"]?.get.parameters
      .find((each) => each.name === "interval").schema.examples ?? [];
    const sources = await sourcesOf(view.name, signal);
    opening.abort();
    showChart(box, { interval: intervals[0], source: sources[0], ...view }, sources, signal);
  };
  const mistake = ({ message }) => update(box, note(message));
  if (view.name) repeat(open, 0, AbortSignal.any([signal, opening.signal]), mistake);
  return [el("h1", {}, "Candles"), search(view.interval, !view.name, signal), box];
}

/** Those that quote it, the one with the newest day first. */
async function sourcesOf(instrument, signal) {
  const { records } = await get("latest", { instrument }, signal);
  return records.sort((one, other) => other.trade_date.localeCompare(one.trade_date)).map((each) => each.source);
}

function showChart(box, view, sources, signal) {
  const linkTo = (field) => (value) => link("instrument", { ...view, [field]: value });
  const quote = el("span", { class: "quote" });
  const lacking = el("p", { class: "warn", role: "status" });
  const prices = (kind) => linkTo("adjust")(kind === "Adjusted" && "true");
  const top = el(
    "div",
    { class: "heading" },
    el("h2", {}, view.name, quote),
    sources.length > 1 && choices("Source", sources, view.source, linkTo("source")),
    choices("Interval", [...intervals, ...SUMMED], view.interval, linkTo("interval")),
    choices("Prices", ["As traded", "Adjusted"], view.adjust ? "Adjusted" : "As traded", prices),
  );
  const candles = new Candles(signal);
  box.replaceChildren(el("section", { class: "card" }, top, candles.element, lacking));
  keepBars(view, candles, lacking, signal);
  follow({ topic: "latest", instruments: [view.name], source: view.source }, signal, {
    records: (quotes) => update(quote, price(quotes.at(-1).last_price), " ", change(quotes.at(-1).change_pct)),
    delete: () => update(quote),
  });
}

function keepBars({ name, source, interval, adjust }, candles, lacking, signal) {
  const hasTopic = intervals.includes(interval) && !CONTINUOUS.test(name);
  let past = blank();

  function blank() {
    return { bars: new Map(), told: new Set(), holes: new Set(), oldest: null, isAll: false, askedAt: 0 };
  }

  function draw() {
    if (!past.askedAt) return;
    const bars = [...past.bars.values()].filter((bar) => bar.source === source && (past.isAll || bar.start >= past.oldest));
    candles.show(bars.sort((one, other) => one.start.localeCompare(other.start)), `${name} has no ${interval} bars.`);
    update(lacking, [...past.holes].join(" "));
  }

  async function ask(to, last) {
    const asked = past;
    const reply = await getAll("bars", { instrument: name, source, interval, adjust, to, last, partial: true }, signal);
    if (asked !== past) return;
    source ??= reply.records.at(-1)?.source;
    for (const bar of reply.records) if (!past.told.has(bar.start)) past.bars.set(bar.start, bar);
    for (const hole of reply.incomplete ?? []) past.holes.add(`${hole.detail}.`);
    past.askedAt = Date.now();
    return reply;
  }

  async function load() {
    if (!past.askedAt || (candles.wantsOlder && !past.isAll)) {
      const reply = await ask(past.oldest, BARS_A_REQUEST);
      if (!reply) return;
      past.isAll = !reply.records.length;
      past.oldest = reply.records[0]?.start ?? past.oldest;
      draw();
    } else if (!hasTopic && Date.now() - past.askedAt > POLL_MS) {
      await ask(null, BARS_A_REQUEST);
      draw();
    }
  }

  /** What the socket says of a bar is newer than a reply that is on its way. */
  function tell(bar) {
    if (source && bar.source !== source) return;
    source = bar.source;
    past.told.add(bar.start);
    if (bar.event === "delete") past.bars.delete(bar.start);
    else past.bars.set(bar.start, bar);
  }

  const startAgain = () => (past = blank());
  if (hasTopic) {
    let hasStarted = false;
    follow({ topic: `bars.${interval}`, instruments: [name], source }, signal, {
      start: () => (hasStarted ? startAgain() : (hasStarted = true)),
      // Adjusting changes earlier days' bars, and the socket's are as traded.
      records: (bars) => draw(bars.filter((bar) => !(adjust && isPast(bar))).forEach(tell)),
      delete: (bar) => draw(tell(bar)),
    });
  }
  const isPast = (bar) => past.bars.size > 0 && [...past.bars.values()].some((each) => each.trade_date > bar.trade_date);
  // A day that only the archive has gets no tombstones.
  follow({ topic: "retractions", source }, signal, {
    records: (notices) => {
      for (const { trade_date } of notices.filter((notice) => !notice.republished)) {
        const gone = [...past.bars.values()].filter((bar) => bar.trade_date === trade_date);
        gone.forEach((bar) => tell({ ...bar, event: "delete" }));
      }
      if (hasTopic) draw();
      else startAgain();
    },
  });
  repeat(load, 100, signal, ({ message }) => (past.askedAt ? update(lacking, message) : candles.show([], message)));
}
