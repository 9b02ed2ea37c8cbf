// The latest announcements. A socket says when there is news, and a request then gets the list.

import { follow, get, repeat } from "./api.js";
import { el, link, moment, note, symbolForm, update } from "./dom.js";

const SHOWN = 50;

export function announcements({ symbol }, signal) {
  const box = el("div", {}, note("Loading the announcements…"));
  const mistake = (detail) => update(box, note(detail));
  let changes = 1;
  let drawn = 0;
  const changed = () => changes++;
  const on = { open: changed, record: changed, retraction: changed, mistake };
  follow({ topic: "corporate.announcement", symbol }, signal, on);

  const refresh = async () => {
    const seen = changes;
    if (seen === drawn) return;
    const { records } = await get("announcements", { symbol, order: "newest", limit: SHOWN }, signal);
    const nothing = note(symbol ? `No announcement from ${symbol}.` : "No announcement yet.");
    update(box, records.length ? records.map(article) : nothing);
    drawn = seen;
  };
  repeat(refresh, 500, signal, mistake);
  return [el("h1", {}, "Announcements"), symbolForm("announcements", symbol, "All companies"), box];
}

function article({ symbol, subject, details, attachment, ts_event, announced_on, trade_date }) {
  const when = ts_event ? moment(ts_event) : (announced_on ?? trade_date);
  const company = symbol && el("a", { href: link("announcements", { symbol }) }, symbol);
  return el(
    "article",
    { class: "card" },
    el("div", { class: "heading" }, el("h2", {}, company, subject), el("span", { class: "quiet" }, when)),
    details && el("p", {}, details),
    attachment && el("p", { class: "quiet" }, `Attachment: ${attachment}`),
  );
}
