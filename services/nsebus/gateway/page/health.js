// Each source's health: /v1/status, asked for again and again.

import { get, repeat } from "./api.js";
import { count, el, moment, note, update } from "./dom.js";

const STALE_SECONDS = 15;
const GAPS_SHOWN = 5;

export function health(_, signal) {
  const box = el("div", {}, note("Loading the sources…"));
  repeat(async () => update(box, draw(await get("status", {}, signal))), 3000, signal);
  return [el("h1", {}, "Health"), box];
}

function draw(report) {
  const workers = `Decoders: ${report.decoders.length}. Processors: ${report.processors}`;
  return [
    el("p", { class: "quiet" }, `${report.prefix} on ${report.kafka}. ${workers}.`),
    report.problems.length
      ? el("ul", { class: "problems" }, report.problems.map((problem) => el("li", {}, problem)))
      : el("p", { class: "good" }, "Nothing is wrong."),
    report.sources.length
      ? el("div", { class: "cards" }, report.sources.map((source) => card(source, report)))
      : note("No source yet. Start a receiver, or load a file with nsebus ingest."),
  ];
}

function card(source, report) {
  const isTroubled = report.problems.some((problem) => problem.startsWith(`${source.name}: `));
  const lastData = source.receivers.map((each) => each.last_data).filter(Boolean).sort().at(-1);
  const facts = {
    Receivers: source.receivers.map((each) => stateOf(each, report.at)).join(", ") || "none",
    "Last data": lastData ? moment(lastData) : "–",
    "Decoder lag": count(source.lag.offsets),
    // While a partition is stuck the report cannot read these.
    "Open gaps": report.stuck.length ? "unknown" : gaps(source.gaps),
    "Dead letters, 24 h": report.stuck.length ? "unknown" : letters(source.dead_letters),
  };
  const verdict = el("span", { class: isTroubled ? "bad" : "good" }, isTroubled ? "Needs a look" : "OK");
  return el(
    "section",
    { class: "card" },
    el("h2", {}, source.name, verdict),
    el("dl", {}, Object.entries(facts).map(([name, value]) => [el("dt", {}, name), el("dd", {}, value)])),
  );
}

function stateOf(receiver, at) {
  if (Date.parse(at) - Date.parse(receiver.ts_status) > STALE_SECONDS * 1000) return "not reporting";
  if (!receiver.connected) return "not connected";
  if (receiver.end_of_feed) return "feed ended";
  return receiver.silent ? "silent" : "connected";
}

function gaps(open) {
  const missing = open.reduce((sum, gap) => sum + gap.last - gap.first + 1, 0);
  const spans = open.map((gap) => (gap.first === gap.last ? gap.first : `${gap.first}–${gap.last}`));
  const shown = spans.slice(0, GAPS_SHOWN).join(", ") + (spans.length > GAPS_SHOWN ? ", …" : "");
  return open.length ? `${count(missing)} missing: ${shown}` : "none";
}

function letters(dead) {
  if (!dead) return "none";
  const reasons = Object.entries(dead.by_reason).map(([reason, number]) => `${count(number)} ${reason}`);
  return reasons.join(", ") + (dead.uncounted ? ", and more" : "");
}
