// A search for an instrument, and its live candles: a socket on a compacted topic.

import { follow, get, Refusal, repeat } from "./api.js";
import { Candles } from "./candles.js";
import { choices, el, link, note, update } from "./dom.js";

const MATCHES = 12;
let intervals;

export function instrument({ name, source, interval }, signal) {
  const chart = el("div", {}, name ? note("Loading the bars…") : null);
  if (name) {
    const begin = () => showChart(chart, name, source, interval ?? intervals?.[0] ?? "1m", signal);
    learnIntervals(signal).then(begin, begin);
  }
  return [el("h1", {}, "Candles"), search(interval, !name, signal), chart];
}

async function learnIntervals(signal) {
  if (intervals) return;
  const { paths } = await (await fetch("openapi.json", { signal })).json();
  intervals = paths["/v1/bars"].get.parameters.find((each) => each.name === "interval").schema.enum;
}

function search(interval, listsAtOnce, signal) {
  const matches = el("div", { "aria-live": "polite" }, listsAtOnce && note("Loading the instruments…"));
  const hint = "Such as TCS or NIFTY FUT";
  const input = el("input", { type: "search", placeholder: hint, maxlength: 100, spellcheck: "false" });
  const show = async () => {
    const q = input.value.trim();
    if (!q && !listsAtOnce) return update(matches);
    const found = await find(q, signal);
    if (q !== input.value.trim()) return;
    const item = ({ instrument: name, source, description }) => {
      const about = el("span", { class: "quiet" }, description && description !== name ? `${description} · ${source}` : source);
      return el("li", {}, el("a", { href: link("instrument", { name, source, interval }) }, name, about));
    };
    const nothing = note(q ? `No instrument matches “${q}”.` : "No instrument yet.");
    update(matches, found.length ? el("ul", { class: "matches" }, found.map(item)) : nothing);
  };
  const ask = () =>
    show().catch((error) => {
      if (!(error instanceof Refusal || signal.aborted)) throw error;
    });
  let typing;
  input.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(ask, 150);
  });
  if (listsAtOnce) repeat(show, 3000, signal);
  const submit = async (event) => {
    event.preventDefault();
    await ask();
    matches.querySelector("a")?.click();
  };
  const keydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    const stops = [input, ...matches.querySelectorAll("a")];
    if (step) event.preventDefault();
    if (step) stops[stops.indexOf(document.activeElement) + step]?.focus();
  };
  const controls = el("div", { class: "controls" }, el("label", {}, "Instrument", input));
  return el("form", { role: "search", submit, keydown }, controls, matches);
}

/** Asks both routes, since an index is in no master, and a new contract has no quote. */
async function find(q, signal) {
  const ask = (route) => get(route, { q: q || " ", limit: MATCHES }, signal);
  const replies = await Promise.all([ask("latest"), ask("instruments")]);
  const found = new Map();
  for (const record of replies.flatMap((reply) => reply.records)) {
    const key = `${record.source}|${record.instrument}`;
    found.set(key, { ...found.get(key), ...record });
  }
  const starts = (each) => each.instrument.toUpperCase().startsWith(q.toUpperCase().split(" ")[0]);
  const nearer = (one, other) => starts(other) - starts(one) || one.instrument.length - other.instrument.length;
  const busier = (one, other) => (other.total_quantity ?? 0) - (one.total_quantity ?? 0);
  return [...found.values()].sort((one, other) => nearer(one, other) || busier(one, other)).slice(0, MATCHES);
}

function showChart(box, name, source, interval, signal) {
  const candles = new Candles(signal);
  const linkTo = (other) => link("instrument", { name, source, interval: other });
  const about = el("span", { class: "quiet" });
  const heading = el("h2", {}, name, about);
  const top = el("div", { class: "heading" }, heading, choices("Interval", intervals ?? [], interval, linkTo));
  box.replaceChildren(el("section", { class: "card" }, top, candles.element));

  let bars, hasCaughtUp;
  const draw = () => {
    if (!hasCaughtUp) return;
    const all = [...bars.values()].sort((one, other) => one.start.localeCompare(other.start));
    const last = all.at(-1);
    about.textContent = last ? `${last.source} · ${last.trade_date}` : "";
    const shown = all.filter((bar) => bar.source === last.source && bar.trade_date === last.trade_date);
    candles.show(shown, `${name} has no ${interval} bars today. They appear here once it trades.`);
  };
  const keyOf = (bar) => `${bar.source}|${bar.start}`;
  follow({ topic: `bars.${interval}`, instrument: name, source }, signal, {
    open: () => ([bars, hasCaughtUp] = [new Map(), false]), // a new socket starts with every current value
    record: (bar) => draw(bars.set(keyOf(bar), bar)),
    delete: (bar) => draw(bars.delete(keyOf(bar))),
    caught_up: () => draw((hasCaughtUp = true)),
    mistake: (detail) => candles.show([], detail),
  });
}
