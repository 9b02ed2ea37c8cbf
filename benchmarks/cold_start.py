"""A default `nsebus up` in an empty home, as a newcomer runs it: its start, and its first day."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.report import Limit, Ratio, Row
from benchmarks.rig import DAY, Rig, kept_on_disk, raws_of
from benchmarks.transcoding import fo_baseline, rate_of
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.localstack.children import recorded_processes
from nsebus.localstack.kafka.local import local_kafka
from nsebus.simulator.days.fo import fo_day

_QUOTES = 400_000
_CONTRACTS = 3000


class ColdDay(NamedTuple):
    start_seconds: float
    load_seconds: float
    cpu_seconds: dict[str, float]
    """By service, during the load."""


def rows(rig: Rig) -> Iterator[Row]:
    day = kept_on_disk(
        "cold-day", lambda: [b.data for b in fo_day(DAY, contracts=_CONTRACTS, quotes=_QUOTES).batches]
    )
    capture = rig.folder / "cold-day.bin"
    capture.write_bytes(b"".join(day))
    messages = sum(map(BIG_ENDIAN.message_count, day))
    days, brokers, plain = [], [], []
    for _ in range(rig.runs):
        days.append(_cold_day(capture))
        brokers.append(_broker_start())
        plain.append(rate_of(fo_baseline(raws_of(rig.quote_batches[:5000]))))
    work = f"A cold default `up`: {_QUOTES:,} quotes through `ingest --wait`"
    yield Ratio(work, [messages / each.load_seconds for each in days], "struct and fastavro alone", plain, 4)
    gateway, decoder = ([each.cpu_seconds[name] for each in days] for name in ("gateway", "decode"))
    yield Ratio(
        "CPU of its gateway, with no client", gateway, "its decoder", decoder, 0.2, " s", at_most=True
    )
    added = [each.start_seconds - broker for each, broker in zip(days, brokers, strict=True)]
    yield Limit("`up --detach`, beyond the start of the broker alone", added, 3, " s")
    print(*days, brokers, sep="\n", file=sys.stderr)


def _cold_day(capture: Path) -> ColdDay:
    with tempfile.TemporaryDirectory() as home:

        def nsebus(*arguments: str) -> float:
            began = time.perf_counter()
            command = [sys.executable, "-m", "nsebus", *arguments]
            subprocess.run(
                command, env=os.environ | {"NSEBUS_HOME": home}, cwd=home, check=True, capture_output=True
            )
            return time.perf_counter() - began

        def cpu() -> dict[str, float]:
            return {name: sum(each.cpu_times()[:2]) for name, each in recorded_processes(Path(home)).items()}

        try:
            start = nsebus("up", "--detach")
            before = cpu()
            load = nsebus("ingest", str(capture), "--feed=fo", f"--date={DAY}", "--wait")
            return ColdDay(start, load, {name: seconds - before[name] for name, seconds in cpu().items()})
        finally:
            nsebus("down")


def _broker_start() -> float:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        with local_kafka(Path(folder)):
            return time.perf_counter() - began
