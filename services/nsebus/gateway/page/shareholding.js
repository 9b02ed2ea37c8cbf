// Who owns a company, quarter by quarter: /v1/shareholding.

import { getAll, repeat } from "./api.js";
import { count, el, note, percent, symbolForm, table, update } from "./dom.js";

const HOLDERS_SHOWN = 15;
const OWNERS = {
  Promoters: "promoter_shares",
  Public: "public_shares",
  "Mutual funds": "mutual_fund_shares",
  "Foreign portfolios": "foreign_portfolio_shares",
  Pledged: "pledged_shares",
};

export function shareholding({ symbol }, signal) {
  const box = el("div", {}, note(symbol ? "Loading the filings…" : "Give a symbol to see who owns the company."));
  const refresh = async () => {
    const { records } = await getAll("shareholding", { symbol }, signal);
    const filings = records.sort((one, other) => other.as_on_date.localeCompare(one.as_on_date));
    update(box, filings.length ? [quarters(filings), holders(filings[0])] : note(`No filing from ${symbol}.`));
  };
  if (symbol) repeat(refresh, 10000, signal, ({ message }) => update(box, note(message)));
  return [el("h1", {}, "Shareholding"), symbolForm("shareholding", symbol, "Such as INFY"), box];
}

function quarters(filings) {
  const part = (filing, field) =>
    percent(filing[field] === null || !filing.total_shares ? null : (100 * filing[field]) / filing.total_shares);
  const row = (filing) => [
    [filing.as_on_date, !filing.reconciled && el("span", { class: "warn" }, " does not add up")],
    ...Object.values(OWNERS).map((field) => part(filing, field)),
    count(filing.total_shares),
  ];
  const heading = el("h2", {}, filings[0].symbol, el("span", { class: "quiet" }, filings[0].company_name));
  return el("section", { class: "card" }, heading, table(["As on", ...Object.keys(OWNERS), "Shares"], filings.map(row)));
}

function holders(filing) {
  const largest = filing.holders.toSorted((one, other) => other.shares - one.shares).slice(0, HOLDERS_SHOWN);
  const rows = largest.map((holder) => [holder.name, count(holder.shares), percent(holder.pct)]);
  const heading = el("h2", {}, "Largest named holders", el("span", { class: "quiet" }, filing.as_on_date));
  return rows.length > 0 && el("section", { class: "card" }, heading, table(["Holder", "Shares", "Part"], rows));
}
