"""What the two baselines share: Avro through fastavro, and the bar rules as one would first write them.

It does not import nsebus, since Quix Streams needs an environment of its own.
"""

import io
import json
import sys
import time
from typing import Any

import fastavro

MINUTE_MS = 60_000
INTERVALS = {"1m": MINUTE_MS, "5m": 5 * MINUTE_MS, "15m": 15 * MINUTE_MS, "60m": 60 * MINUTE_MS}
INTERVALS["1d"] = 375 * MINUTE_MS
JOB: dict[str, Any] = json.loads(sys.argv[1])
"""servers, group, input, output, schema, open_ms, quotes, seconds, folder."""
NO_TRADE = {"quantity": 0, "turnover": 0, "time": 0, "high": None, "low": None}

_SCHEMA = fastavro.parse_schema(JOB["schema"])


def read_quote(value: bytes) -> Any:
    return fastavro.schemaless_reader(io.BytesIO(value[5:]), _SCHEMA)


def trade_in(quote: Any, last: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """What it adds, and the next `last`. Prices are ten-thousandths; times, milliseconds from the open."""
    if quote["market_type"] != "N" or quote["total_quantity"] <= last["quantity"]:
        return None
    price, opening, high, low, turnover = (
        int(quote[name] * 10_000)
        for name in ("last_price", "open_price", "high_price", "low_price", "total_turnover")
    )
    since_open = int(quote["ts_event"].timestamp()) * 1000 - JOB["open_ms"]
    at = min(max(since_open, last["time"]), INTERVALS["1d"] - 1)
    first = price if last["quantity"] else opening
    trade = {
        "time": at,
        "open": first,
        "high": max(price, first, high if high != last["high"] else price),
        "low": min(price, first, low if low != last["low"] else price),
        "close": price,
        "volume": quote["total_quantity"] - last["quantity"],
        "turnover": turnover - last["turnover"],
    }
    return trade, {
        "quantity": quote["total_quantity"],
        "turnover": turnover,
        "time": at,
        "high": high,
        "low": low,
    }


def extend(bar: dict[str, Any], trade: dict[str, Any]) -> dict[str, Any]:
    return bar | {
        "high": max(bar["high"], trade["high"]),
        "low": min(bar["low"], trade["low"]),
        "close": trade["close"],
        "volume": bar["volume"] + trade["volume"],
        "turnover": bar["turnover"] + trade["turnover"],
    }


class Meter:
    """From the first quote, so that start-up is left out. A slow baseline stops when its time is up."""

    def __init__(self) -> None:
        self._quotes, self._started = 0, 0.0

    def count(self) -> bool:
        """True when this quote is the last."""
        self._started = self._started or time.monotonic()
        self._quotes += 1
        return bool(self._quotes >= JOB["quotes"] or time.monotonic() - self._started > JOB["seconds"])

    def report(self) -> None:
        print(self._quotes / (time.monotonic() - self._started), file=sys.__stdout__, flush=True)
