"""Converts a shard's state from format 1, which did not know where a day's records lie."""

from collections import defaultdict
from dataclasses import asdict, astuple
from typing import Any

from nsebus.bars.market_status import MarketStatus
from nsebus.base.clock import DAY, midnight
from nsebus.derived.filings.results import result_name
from nsebus.derived.packing import pack, pack_text, unpack
from nsebus.processors.clock import Seen
from nsebus.processors.days import Extent, IndexedDay
from nsebus.processors.deriver import INDEX
from nsebus.processors.rebuilding.rebuild import Applied
from nsebus.processors.topology import Parts, Topology


def from_format_1(topology: Topology, saved: Parts, applied: Applied, now: int) -> Parts:
    index: dict[str, Any] = {"days": [], "cached": [], "clocks": {}, "rebuilds": [], "output_ends": {}}
    if topology.job.is_market:
        parts = _markets(topology, saved, applied, index, now)
    else:
        parts = _filings(saved)
        for source in {source for by_source in applied.values() for source in by_source}:
            index["days"].append((source, 0, asdict(IndexedDay({}, _extents(applied, source)))))
    return parts | {INDEX: pack(index)}


def _extents(applied: Applied, source: str) -> dict[str, Extent]:
    """Anywhere in what has been read. A rebuild then finds their true starts."""
    return {
        topic: Extent(0, offsets[source], disorder=0)
        for topic, offsets in applied.items()
        if source in offsets
    }


def _filings(saved: Parts) -> Parts:
    results = unpack(saved["results"])
    packed = {result_name(*sent[:3]): pack_text(sent[3:]) for sent in results["bundles"]}
    companies = {
        symbol: [(as_on, period["filings"]) for as_on, period in periods]
        for symbol, periods in unpack(saved["shareholding"]).items()
    }
    return {"results": pack({"results": packed, "ranks": results["ranks"]}), "shareholding": pack(companies)}


def _markets(topology: Topology, saved: Parts, applied: Applied, index: dict[str, Any], now: int) -> Parts:
    parts = {}
    instruments = {}
    latest = {}
    daily = {topic: offsets for topic, offsets in applied.items() if topic in topology.daily_inputs}
    kept_for = int(topology.settings.kafka.retention.decoded_days * DAY)
    for source in (name.removesuffix("/book") for name in saved if name.endswith("/book")):
        book = unpack(saved[f"{source}/book"])
        seen = {}
        for date in (*book["dropped"], *book["days"]):
            day = IndexedDay({}, _extents(daily, source), whole_until=midnight(date) + kept_for)
            index["days"].append((source, date, asdict(day)))
        for date in book["days"]:
            old = unpack(saved[f"{source}/{date}"])
            index["cached"].append((source, date))
            parts[f"{source}/{date}"] = pack({"bars": _bars(old, dict(book["phases"]).get(date))})
            seen[date] = Seen(first=midnight(date), last=min(old["clock"], midnight(date) + DAY))
        for date in (*book["days"], book["directory"]["today"]):
            if 0 < midnight(date) <= now:
                seen.setdefault(date, Seen()).arrived = date
        index["clocks"][source] = [[(date, *astuple(each)) for date, each in seen.items()]] * 2
        instruments[source], latest[source] = _current_values(book["directory"])
    return parts | {"instruments": pack(instruments), "latest": pack(latest)}


def _current_values(directory: dict[str, Any]) -> tuple[Any, Any]:
    rows: defaultdict[str, list[Any]] = defaultdict(list)
    for *_, master, change, quote in directory["entries"].values():
        for kind, row in (("master", master), ("change", change)):
            if row:  # it had no time of receipt
                rows[kind].append([*row[:3], midnight(row[1]), *row[3:]])
        if quote:
            rows["quote"].append([*quote, None, None])
    dates = {"dates": (0, 0)}
    listings = {kind: rows[kind] for kind in ("master", "change")}
    deletions = {kind: [[*row[:9], row[11]] for row in each] for kind, each in listings.items()}
    return dates | listings, dates | deletions | {"quote": rows["quote"]}


def _bars(day: dict[str, Any], phase: dict[str, Any] | None) -> dict[str, Any]:
    rules = day["plan"]
    rules |= {"sessions": [rules.pop("hours")], "extended_sessions": [rules.pop("extended_hours")]}
    status = (
        MarketStatus(phase["closed"], phase["sequences"], ended=phase["ended"]) if phase else MarketStatus()
    )
    series = []
    for *start, high, low, settlements, close, settlement_price, interests, bars, past in day["series"]:
        official = [None, None, None, close, settlement_price, None, None, None] if settlements else None
        for bar in (*bars, *past):
            bar[10] = False  # the count of its inputs gives way to `is_first`
        series.append([*start, 0, high, low, official, interests, bars, past])
    return {
        "status": asdict(status),
        "gaps": {},
        "rules": rules,
        "clock": day["clock"],
        "flags": (True, False, False),
        "set_aside": {},
        "series": series,
        "past": day["past"],
    }
