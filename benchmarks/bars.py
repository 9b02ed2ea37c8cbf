"""Baselines for bars from decoded quotes, in quotes a second: Kafka Streams, Faust and Quix Streams.

Each takes a bus whose FO topics hold one simulated day. A processor must have been through it, since their
bars are checked against its own. Every rate leaves out start-up.
"""

import json
import subprocess
import sys
import tempfile
import uuid
from collections import defaultdict
from collections.abc import Sequence
from datetime import time as time_of_day
from pathlib import Path
from typing import Any

from confluent_kafka.cimpl import NewTopic

from nsebus.avro.framing import schema_id_of
from nsebus.avro.rows import RowReader
from nsebus.base.clock import ist_micros
from nsebus.bus.catalogue import DECODED
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import read_topic
from nsebus.localstack.kafka.broker import fetch_jars, java

Bars = dict[tuple[str, str], dict[int, tuple[int, ...]]]
"""By instrument and interval, then by milliseconds from the open: the figures."""

_BASELINES = Path(__file__).with_name("bar_baselines")
_FIGURES = ("volume", "turnover", "open", "high", "low", "close")
_QUOTES = "fo.quote"


def faust_table(bus: Bus, seconds: float = 20) -> float:
    return _baseline(bus, [sys.executable, str(_BASELINES / "faust_table.py")], seconds)


def quix_windows(bus: Bus, python: Path, seconds: float = 20) -> float:
    """`python` is that of an environment with quixstreams, which wants an older confluent-kafka."""
    return _baseline(bus, [str(python), str(_BASELINES / "quix_windows.py")], seconds)


def kafka_streams(bus: Bus) -> float:
    """It reads every quote, and writes the Avro records that nsebus does."""
    jars = fetch_jars(_BASELINES / "streams" / "pom.xml")
    sinks = ["latest", *(f"bars.{interval}" for interval in bus.settings.bars.intervals)]
    with tempfile.TemporaryDirectory() as classes:
        source = _BASELINES / "streams" / "StreamsBars.java"
        subprocess.run(["javac", "-cp", f"{jars}/*", "-d", classes, source], check=True)
        command = [java(), "-Xmx1g", "-XX:+UseSerialGC", "-cp", f"{classes}:{jars}/*", "StreamsBars"]
        return _baseline(bus, command, 600, sinks)


def _baseline(bus: Bus, command: list[str], seconds: float, sinks: Sequence[str] = ()) -> float:
    """With no `sinks` it writes JSON, to one topic."""
    name = bus.topic(f"baseline-{uuid.uuid4().hex[:8]}")
    outputs = [f"{name}.{sink}" for sink in sinks] or [name]
    for made in bus.admin.create_topics(
        [NewTopic(each, bus.settings.partitions) for each in outputs]
    ).values():
        made.result()
    trade_date = bus.schemas.read(next(read_topic(bus, bus.topic(_QUOTES))).value() or b"")["trade_date"]
    opens = ist_micros(trade_date, time_of_day(9, 15))
    bar_id = bus.schemas.id_of("bars.1d")
    job = {
        "servers": bus.servers,
        "group": name,
        "input": bus.topic(_QUOTES),
        "output": name,
        "sinks": sinks,
        "partitions": bus.settings.partitions,
        "schema": DECODED[_QUOTES].schema,
        "bar_schema": bus.schemas.by_id(bar_id),
        "bar_schema_id": bar_id,
        "open_ms": opens // 1000,
        "quotes": _count_quotes(bus),
        "seconds": seconds,
    }
    try:
        with tempfile.TemporaryDirectory() as folder:
            command = [*command, json.dumps(job | {"folder": folder})]
            done = subprocess.run(command, capture_output=True, text=True, timeout=seconds + 120)
        if done.returncode:
            raise RuntimeError(f"{command[-2]} failed: {done.stderr[-2000:]}")
        theirs = _avro_bars(bus, name, opens) if sinks else _json_bars(bus, name)
        _check_equal(theirs, _avro_bars(bus, bus.settings.prefix, opens))
    finally:
        left = [topic for topic in bus.metadata().topics if name in topic]  # with the changelogs
        for deleted in bus.admin.delete_topics(left).values():
            deleted.result()
    return float(done.stdout.split()[-1])


def _count_quotes(bus: Bus) -> int:
    return sum(1 for _ in read_topic(bus, bus.topic(_QUOTES)))


def _json_bars(bus: Bus, topic: str) -> Bars:
    bars: Bars = defaultdict(dict)
    for message in read_topic(bus, topic):
        instrument, interval, start = (message.key() or b"").decode().strip('"').split("|")
        bar = json.loads(message.value() or b"")
        bars[instrument, interval][int(start)] = tuple(bar[figure] for figure in _FIGURES)
    return bars


def _avro_bars(bus: Bus, prefix: str, opens: int) -> Bars:
    bars: Bars = defaultdict(dict)
    for interval in bus.settings.bars.intervals:
        reader: Any = None
        for message in read_topic(bus, f"{prefix}.bars.{interval}"):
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
