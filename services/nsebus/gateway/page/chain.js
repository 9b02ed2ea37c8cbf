// The option chain: /v1/chains/SYMBOL, asked for again and again.

import { get, repeat } from "./api.js";
import { choices, count, el, link, note, price, symbolForm, update } from "./dom.js";

const signed = (number) => (number > 0 ? "+" : "") + count(number);
// A heading, the leg's field, its format, and whether a narrow screen leaves it out.
const COLUMNS = [
  ["Open interest", "open_interest", count, false],
  ["Change", "open_interest_change", signed, true],
  ["Volume", "volume", count, true],
  ["Bid", "bid_price", price, true],
  ["Ask", "ask_price", price, true],
  ["Last", "last_price", price, false],
];
const MIRRORED = [5, 3, 4, 2, 1, 0].map((index) => COLUMNS[index]);

export function chain({ symbol, expiry, source, sources }, signal) {
  const top = el("div", { class: "heading" });
  const totals = el("p", { class: "narrow quiet" });
  const box = el("div", { class: "scrolls", tabindex: 0, role: "region", "aria-label": "Strikes" });
  box.append(note(symbol ? "Loading the chain…" : "Give a symbol to see its options."));
  const sourceChoices = (names) =>
    choices("Source", names, source, (other) => link("chain", { symbol, source: other, sources: names }));
  const refresh = async () => {
    const reply = await get(`chains/${encodeURIComponent(symbol.toUpperCase())}`, { expiry, source }, signal);
    const linkTo = (other) => link("chain", { symbol, expiry: other, source, sources });
    update(
      top,
      el("h2", {}, reply.symbol, el("span", { class: "quiet" }, `${reply.source} · ${reply.trade_date}`)),
      sources && sourceChoices(sources.split(",")),
      choices("Expiry", reply.expiry_dates, reply.expiry_date, linkTo),
    );
    update(box, table(reply));
    update(totals, `Volume: calls ${count(reply.call_volume)}, puts ${count(reply.put_volume)}`);
  };
  const mistake = (refusal) => {
    update(top, refusal.sources && sourceChoices(refusal.sources));
    update(totals);
    update(box, note(refusal.message));
  };
  if (symbol) repeat(refresh, 2000, signal, mistake);
  const card = el("section", { class: "card" }, top, totals, box);
  return [el("h1", {}, "Option chain"), symbolForm("chain", symbol, "Such as NIFTY"), card];
}

function table(reply) {
  const headings = (columns, side) =>
    columns.map(([name, , , isWide]) =>
      el("th", { scope: "col", class: isWide && "wide" }, el("span", { class: "side" }, `${side} `), name),
    );
  const cells = (columns, leg) =>
    columns.map(([, field, format, isWide]) => {
      const text = leg && field in leg ? format(leg[field]) : "";
      const href = field === "last_price" && text && link("instrument", { name: leg.instrument, source: reply.source });
      return el("td", { class: isWide && "wide" }, href && leg.last_price ? el("a", { href }, text) : text);
    });
  const row = (call, middle, put) =>
    el("tr", { "data-key": middle }, cells(COLUMNS, call), el("th", { scope: "row", class: "strike" }, middle), cells(MIRRORED, put));
  const totals = (side) => ({ open_interest: reply[`${side}_open_interest`], volume: reply[`${side}_volume`] });
  const strike = el("th", { scope: "col", class: "strike" }, "Strike");
  return el(
    "table",
    {},
    el("thead", {}, el("tr", {}, headings(COLUMNS, "Call"), strike, headings(MIRRORED, "Put"))),
    el("tbody", {}, reply.strikes.map((each) => row(each.call, price(each.strike_price), each.put))),
    el("tfoot", {}, row(totals("call"), "Total", totals("put"))),
  );
}
