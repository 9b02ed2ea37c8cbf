// Finds an instrument by words of its name or description.

import { get, repeat } from "./api.js";
import { el, link, note, update } from "./dom.js";

const MATCHES = 12;
const NEAREST = 3;

export function search(interval, listsAtOnce, signal) {
  const matches = el("div", { "aria-live": "polite" });
  const hint = "Such as TCS or NIFTY FUT";
  const input = el("input", { type: "search", placeholder: hint, maxlength: 100, spellcheck: "false" });
  let asking = new AbortController();

  const item = ({ instrument: name, source, description }) => {
    const about = description && description !== name ? `${description} · ${source}` : source;
    const href = link("instrument", { name, source, interval });
    return el("li", { "data-key": href }, el("a", { href }, name, el("span", { class: "quiet" }, about)));
  };
  const ask = (opensFirst) => {
    asking.abort();
    asking = new AbortController();
    const q = input.value.trim();
    if (!q && !listsAtOnce) return update(matches);
    const own = AbortSignal.any([signal, asking.signal]);
    const show = async () => {
      const found = await find(q, own);
      const nothing = note(q ? `No instrument matches “${q}”.` : "No instrument yet.");
      update(matches, found.length ? el("ul", { class: "matches" }, found.map(item)) : nothing);
      if (opensFirst) matches.querySelector("a")?.click();
      opensFirst = false;
    };
    repeat(show, 5000, own, ({ message }) => update(matches, note(message)));
  };
  let typing;
  input.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(ask, 150);
  });
  const submit = (event) => {
    event.preventDefault();
    clearTimeout(typing);
    ask(true);
  };
  const keydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    const stops = [input, ...matches.querySelectorAll("a")];
    if (step) event.preventDefault();
    if (step) stops[stops.indexOf(document.activeElement) + step]?.focus();
  };
  if (listsAtOnce) update(matches, note("Loading the instruments…"));
  ask();
  const controls = el("div", { class: "controls" }, el("label", {}, "Instrument", input));
  return el("form", { role: "search", submit, keydown }, controls, matches);
}

/** The nearest names, and then the busiest. An index is in no master, and a new contract has no quote. */
async function find(q, signal) {
  const ask = async (route, sort) => (await get(route, { q, sort, limit: MATCHES }, signal)).records;
  const [quoted, listed, busiest] = await Promise.all([ask("latest"), ask("instruments"), ask("latest", "-total_quantity")]);
  const starts = (each) => each.instrument.toUpperCase().startsWith(q.toUpperCase().split(" ")[0]);
  const nearer = (one, other) => starts(other) - starts(one) || one.instrument.length - other.instrument.length;
  const nearest = [...quoted, ...listed].sort(nearer);
  const found = new Map();
  for (const record of [...nearest.slice(0, q ? NEAREST : 0), ...busiest, ...nearest]) {
    const key = `${record.source}|${record.instrument}`;
    found.set(key, { ...found.get(key), ...record });
  }
  return [...found.values()].slice(0, MATCHES);
}
