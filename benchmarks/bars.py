"""Baselines for bars from decoded quotes, in quotes a second: a Faust table agent, and Quix Streams windows.

Each takes a bus whose FO topics hold one simulated day. A processor must have been through it, since their
bars are checked against its own. Every rate leaves out start-up.
"""

import json
import subprocess
import sys
import tempfile
import uuid
from collections import defaultdict
from datetime import time as time_of_day
from pathlib import Path
from typing import Any

from confluent_kafka.cimpl import NewTopic

from nsebus.base.clock import ist_micros
from nsebus.bus.catalogue import DECODED
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import read_topic
from nsebus.codec.avro import schema_id_of
from nsebus.codec.rows import RowReader

Bars = dict[tuple[str, str], dict[int, tuple[int, ...]]]
"""By instrument and interval, then by milliseconds from the open: the figures."""

_BASELINES = Path(__file__).with_name("bar_baselines")
_FIGURES = ("volume", "turnover", "open", "high", "low", "close")
_QUOTES = "fo.quote"


def faust_table(bus: Bus, seconds: float = 20) -> float:
    return _baseline(bus, Path(sys.executable), "faust_table.py", seconds)


def quix_windows(bus: Bus, python: Path, seconds: float = 20) -> float:
    """`python` is that of an environment with quixstreams, which wants an older confluent-kafka."""
    return _baseline(bus, python, "quix_windows.py", seconds)


def _baseline(bus: Bus, python: Path, script: str, seconds: float) -> float:
    name = bus.topic(f"baseline-{uuid.uuid4().hex[:8]}")
    bus.admin.create_topics([NewTopic(name, bus.settings.partitions)])[name].result()
    trade_date = bus.schemas.read(next(read_topic(bus, bus.topic(_QUOTES))).value() or b"")["trade_date"]
    opens = ist_micros(trade_date, time_of_day(9, 15))
    job = {
        "servers": bus.servers,
        "group": name,
        "input": bus.topic(_QUOTES),
        "output": name,
        "partitions": bus.settings.partitions,
        "schema": DECODED[_QUOTES].schema,
        "open_ms": opens // 1000,
        "quotes": _count_quotes(bus),
        "seconds": seconds,
    }
    try:
        with tempfile.TemporaryDirectory() as folder:
            command = [str(python), str(_BASELINES / script), json.dumps(job | {"folder": folder})]
            done = subprocess.run(command, capture_output=True, text=True, timeout=seconds + 120)
        if done.returncode:
            raise RuntimeError(f"{script} failed: {done.stderr[-2000:]}")
        _check_equal(_their_bars(bus, name), _our_bars(bus, opens))
    finally:
        made = [topic for topic in bus.metadata().topics if name in topic]  # with the changelogs
        for deleted in bus.admin.delete_topics(made).values():
            deleted.result()
    return float(done.stdout.split()[-1])


def _count_quotes(bus: Bus) -> int:
    return sum(1 for _ in read_topic(bus, bus.topic(_QUOTES)))


def _their_bars(bus: Bus, topic: str) -> Bars:
    bars: Bars = defaultdict(dict)
    for message in read_topic(bus, topic):
        instrument, interval, start = (message.key() or b"").decode().strip('"').split("|")
        bar = json.loads(message.value() or b"")
        bars[instrument, interval][int(start)] = tuple(bar[figure] for figure in _FIGURES)
    return bars


def _our_bars(bus: Bus, opens: int) -> Bars:
    bars: Bars = defaultdict(dict)
    for interval in bus.settings.bars.intervals:
        reader: Any = None
        for message in read_topic(bus, bus.topic(f"bars.{interval}")):
            value = message.value() or b""
            reader = reader or RowReader(
                bus.schemas.by_id(schema_id_of(value)), ("instrument", "start", *_FIGURES)
            )
            instrument, start, *figures = reader.read(value)
            bars[instrument, interval][(start - opens) // 1000] = tuple(figures)
    return bars


def _check_equal(theirs: Bars, ours: Bars) -> None:
    """A baseline whose time ran out has an instrument's bars up to some trade, so its last may be short."""
    if not theirs:
        raise RuntimeError("the baseline made no bars")
    for (instrument, interval), bars in theirs.items():
        last = max(bars)
        expected = {start: bar for start, bar in ours[instrument, interval].items() if start <= last}
        if last in expected and bars[last][0] < expected[last][0]:
            del bars[last], expected[last]
        elif interval == "1d" and last in expected:  # ours has the official close
            bars[last], expected[last] = bars[last][:-1], expected[last][:-1]
        if bars != expected:
            raise RuntimeError(f"the baseline's {interval} bars of {instrument} differ from those of nsebus")
