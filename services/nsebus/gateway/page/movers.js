// The day's greatest rises and falls, and the most traded: /v1/latest with `sort`.

import { get, getAll, repeat } from "./api.js";
import { change, choices, count, el, link, note, price, table, update } from "./dom.js";

const SHOWN = 10;
const LISTS = [
  ["Rises", "-change_pct", (quote) => quote.change_pct > 0],
  ["Falls", "change_pct", (quote) => quote.change_pct < 0],
  ["Most traded", "-total_quantity", (quote) => quote.total_quantity > 0],
];

export function movers({ source }, signal) {
  const box = el("div", {}, note("Loading the quotes…"));
  const refresh = async () => {
    const sources = await newestQuotedDays(signal);
    const chosen = sources.find((each) => each.source === source) ?? sources[0];
    if (!chosen) return update(box, note("No quote yet."));
    const ask = ([, sort]) => get("latest", { sort, source: chosen.source, date: chosen.trade_date, limit: SHOWN }, signal);
    const replies = await Promise.all(LISTS.map(ask));
    const names = sources.map((each) => each.source);
    update(
      box,
      choices("Source", names, chosen.source, (other) => link("movers", { source: other })),
      el("p", { class: "quiet" }, `On ${chosen.trade_date}, against the previous close.`),
      el("div", { class: "cards" }, LISTS.map(([title, , belongs], n) => card(title, replies[n].records.filter(belongs)))),
    );
  };
  repeat(refresh, 3000, signal, ({ message }) => update(box, note(message)));
  return [el("h1", {}, "Movers"), box];
}

/** For each source that has quotes, its newest day. */
async function newestQuotedDays(signal) {
  const newest = new Map((await getAll("days", {}, signal)).records.map((day) => [day.source, day]));
  const days = [...newest.values()];
  const ask = ({ source, trade_date }) => get("latest", { source, date: trade_date, limit: 1 }, signal);
  const replies = await Promise.all(days.map(ask));
  return days.filter((_, index) => replies[index].records.length);
}

function card(title, quotes) {
  const row = ({ instrument: name, source, last_price, change_pct, total_quantity }) => [
    el("a", { href: link("instrument", { name, source }) }, name),
    price(last_price),
    change(change_pct),
    count(total_quantity),
  ];
  const rows = table(["Instrument", "Last", "Change", "Volume"], quotes.map(row));
  return el("section", { class: "card" }, el("h2", {}, title), quotes.length ? rows : note("None."));
}
