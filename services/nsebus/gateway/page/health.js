// Each source's health, and which days are whole: /v1/status and /v1/days, asked for again and again.

import { get, getAll, repeat } from "./api.js";
import { count, el, moment, note, table, update } from "./dom.js";

const STALE_SECONDS = 15;
const GAPS_SHOWN = 5;
const DAYS_SHOWN = 10;

export function health(_, signal) {
  const sources = el("div", {}, note("Loading the sources…"));
  const calendar = el("div", {});
  let report;
  let days;
  const draw = () => report && update(sources, summary(report, days));
  const askStatus = async () => draw((report = await get("status", {}, signal)));
  const askDays = async () => {
    days = (await getAll("days", {}, signal)).records.reverse();
    update(calendar, days.length > 0 && daysCard(days));
    draw();
  };
  repeat(askStatus, 3000, signal, () => update(sources, note("Only the gateway's own token sees the sources' health.")));
  repeat(askDays, 5000, signal, ({ message }) => update(calendar, note(message)));
  return [el("h1", {}, "Health"), sources, calendar];
}

function summary(report, days) {
  const workers = `Decoders: ${report.decoders.length}. Processors: ${report.processors}`;
  const cards = report.sources.map((source) => card(source, report, days?.filter((day) => day.source === source.name)));
  return [
    el("p", { class: "quiet" }, `${report.prefix} on ${report.kafka}. ${workers}.`),
    report.problems.length
      ? el("ul", { class: "problems" }, report.problems.map((problem) => el("li", {}, problem)))
      : el("p", { class: "good" }, "The services report no problem."),
    cards.length
      ? el("div", { class: "cards" }, cards)
      : note("No source yet. Start a receiver, or load a file with nsebus ingest."),
  ];
}

function card(source, report, days) {
  const states = source.receivers.map((each) => stateOf(each, report.at));
  const lastData = [source.last_data, ...source.receivers.map((each) => each.last_data)].filter(Boolean).sort().at(-1);
  const facts = {
    Receivers: states.join(", ") || "none",
    "Last data": lastData ? moment(lastData) : (days?.[0]?.trade_date ?? "none yet"),
    "Decoder lag": count(source.lag.offsets),
    // While a partition is stuck the report cannot read these.
    "Open gaps": report.stuck.length ? "unknown" : gaps(source.gaps, days),
    "Dead letters, 24 h": report.stuck.length ? "unknown" : letters(source.dead_letters),
  };
  const [tone, words] = verdict(source, report, states, days);
  return el(
    "section",
    { class: "card source", "data-key": source.name },
    el("h2", {}, source.name, el("span", { class: tone }, words)),
    el("dl", {}, Object.entries(facts).map(([name, value]) => [el("dt", {}, name), el("dd", {}, value)])),
  );
}

/** It is OK only if data is being received and decoded, and no day lacks any. */
function verdict(source, report, states, days) {
  const shards = report.decoders.reduce((sum, owned) => sum + owned, 0);
  if (source.waiting || source.lag.overdue || shards < report.shards || report.stuck.length) return ["bad", "Not being decoded"];
  if (states.length && states.every((state) => state === "not reporting")) return ["bad", "Not reporting"];
  if (report.problems.some((problem) => problem.startsWith(`${source.name}: `))) return ["bad", "Needs a look"];
  if (!states.length) return ["warn", "No receiver"];
  if (!days) return ["quiet", "Checking its days"];
  return days.some(lacksSome) ? ["warn", "An earlier day lacks data"] : ["good", "OK"];
}

const lacksSome = (day) => !day.whole || day.open_gaps > 0;

function stateOf(receiver, at) {
  if (Date.parse(at) - Date.parse(receiver.ts_status) > STALE_SECONDS * 1000) return "not reporting";
  if (!receiver.connected) return "not connected";
  if (receiver.end_of_feed) return "feed ended";
  return receiver.silent ? "silent" : "connected";
}

/** The report has the newest day's gaps, and the days have each one's count. */
function gaps(newest, days) {
  const few = (texts) => texts.slice(0, GAPS_SHOWN).join(", ") + (texts.length > GAPS_SHOWN ? ", …" : "");
  const earlier = days?.filter((day) => day.open_gaps && day.trade_date !== newest[0]?.trade_date);
  const parts = [
    newest.length && `on ${newest[0].trade_date}, ${few(newest.map(describeGap))}`,
    earlier?.length && few(earlier.map((day) => `${count(day.open_gaps)} on ${day.trade_date}`)),
  ];
  return parts.filter(Boolean).join("; ") || (days ? "none" : "checking…");
}

function describeGap({ stream, first, last }) {
  const time = (seconds) => new Date(seconds * 1000).toISOString().slice(11, 19);
  if (stream === "csv") return `the files of ${time(first)}–${time(last)}`;
  return first === last ? `sequence number ${first} of ${stream}` : `sequence numbers ${first}–${last} of ${stream}`;
}

function letters(dead) {
  if (!dead) return "none";
  const reasons = Object.entries(dead.by_reason).map(([reason, number]) => `${count(number)} ${reason}`);
  return reasons.join(", ") + (dead.uncounted ? ", and more" : "");
}

function daysCard(days) {
  const shown = days.filter((day, index) => index < DAYS_SHOWN || lacksSome(day));
  const row = (day) => [
    day.trade_date,
    day.source,
    day.whole ? el("span", { class: "good" }, "Whole") : el("span", { class: "bad" }, `Not whole: ${day.remedy}`),
    count(day.open_gaps),
    [day.in_kafka && "Kafka", day.in_archive && "archive"].filter(Boolean).join(", ") || "–",
  ];
  const others = days.length - shown.length;
  return el(
    "section",
    { class: "card days" },
    el("h2", {}, "Days"),
    table(["Trade date", "Source", "State", "Open gaps", "Kept in"], shown.map(row)),
    others > 0 && el("p", { class: "quiet" }, `The ${count(others)} others are whole, with no open gap.`),
  );
}
