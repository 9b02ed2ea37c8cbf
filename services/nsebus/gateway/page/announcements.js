// The latest announcements. The socket says when there is news, and requests then get the list.

import { follow, get, getFile, repeat } from "./api.js";
import { el, link, moment, note, symbolForm, update } from "./dom.js";

const PAGE = 50;
const keyOf = (each) => [each.source, each.trade_date, each.raw_offset, each.sequence, each.subject].join("|");

export function announcements({ symbol }, signal) {
  const list = el("div", { tabindex: -1 }, note("Loading the announcements…"));
  const newer = el("button", { class: "floating", hidden: true, click: showNewer });
  const older = el("button", { hidden: true, click: showOlder }, "Show older announcements");
  const problems = new Map(); // of downloads, by address, so that they outlast a refresh
  let fetched = [];
  let shown = new Set();
  let wanted = PAGE;
  let isDue = true;

  async function refresh() {
    if (!isDue) return;
    isDue = false;
    const records = [];
    let reply = {};
    try {
      do {
        reply = await get("announcements", { q: symbol, order: "newest", limit: PAGE, after: reply.next }, signal);
        records.push(...reply.records);
      } while (reply.next && records.length - heldBack(records).length < wanted);
    } catch (error) {
      isDue = true;
      throw error;
    }
    fetched = records;
    draw();
    if (!reply.next && older === document.activeElement) list.lastElementChild.focus();
    older.hidden = !reply.next;
  }

  /** Those that would push down what is being read. */
  function heldBack(records) {
    const isReading = scrollY > 0 || list.contains(document.activeElement);
    const last = isReading ? records.findLastIndex((each) => shown.has(keyOf(each))) : -1;
    return records.slice(0, last + 1).filter((each) => !shown.has(keyOf(each)));
  }

  function draw() {
    const held = heldBack(fetched);
    const records = fetched.filter((each) => !held.includes(each));
    const nothing = note(symbol ? `No announcement matches “${symbol}”.` : "No announcement yet.");
    shown = new Set(records.map(keyOf));
    update(list, records.length ? records.map((each) => article(each, problems, signal)) : nothing);
    newer.textContent = `Show ${held.length} new`;
    newer.hidden = !held.length;
  }

  function showNewer() {
    shown.clear();
    draw();
    scrollTo(0, 0);
    list.focus({ preventScroll: true });
  }

  function showOlder() {
    wanted = shown.size + PAGE;
    isDue = true;
  }

  const changed = () => (isDue = true);
  follow({ topic: "corporate.announcement" }, signal, { start: changed, records: changed, retraction: changed });
  repeat(refresh, 300, signal, ({ message }) => update(list, note(message)));
  const form = symbolForm("announcements", symbol, "A symbol or a company");
  return [el("h1", {}, "Announcements"), form, newer, list, older];
}

function article(record, problems, signal) {
  const { symbol, subject, details, ts_event, announced_on, trade_date } = record;
  const when = ts_event ? moment(ts_event) : (announced_on ?? trade_date);
  const company = symbol && el("a", { href: link("announcements", { symbol }) }, symbol);
  return el(
    "article",
    { class: "card", tabindex: -1, "data-key": keyOf(record) },
    el("div", { class: "heading" }, el("h2", {}, company, subject), el("span", { class: "quiet" }, when)),
    details && el("p", {}, details),
    record.attachment_url && download(record, problems, signal),
  );
}

function download({ attachment, attachment_url }, problems, signal) {
  const problem = el("span", { class: "bad", role: "alert" }, problems.get(attachment_url));
  const click = async () => {
    try {
      const href = URL.createObjectURL(await getFile(attachment_url, signal));
      el("a", { href, download: attachment }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60000);
      problems.delete(attachment_url);
    } catch (error) {
      problems.set(attachment_url, error.message);
    }
    problem.textContent = problems.get(attachment_url) ?? "";
  };
  return el("p", {}, el("button", { class: "plain", click }, `Download ${attachment}`), " ", problem);
}
