"""A master ten times the size of the real one, and a file that inflates without end."""

import gzip
import os
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from benchmarks.memory import peak_megabytes
from benchmarks.report import Limit, Ratio, Row
from benchmarks.rig import DAY, TS_RECV, Rig
from nsebus.base.settings import Settings
from nsebus.bus.raw import Receipt, file_records
from nsebus.codec.encoding import encode_snapshot
from nsebus.decoder.offline import OfflineDecoder
from nsebus.feeds import snapshot

_REAL_SIZE = 40_000


def rows(rig: Rig) -> Iterator[Row]:
    quote = rig.folder / "1.mkt"
    quote.write_bytes(encode_snapshot(snapshot.QUOTES, snapshot.QUOTE, {"token": 1}))
    (small_times, small_sizes), (large_times, large_sizes) = (
        _measure(rig, [_write_master(rig.folder, records), quote], records + 1)
        for records in (_REAL_SIZE, 10 * _REAL_SIZE)
    )
    work, name = "A master of 400,000 records", "one of 40,000"
    yield Ratio(f"{work}: time", large_times, name, small_times, 12, " s", at_most=True)
    yield Ratio(f"{work}: added memory", large_sizes, name, small_sizes, 12, " MB", at_most=True)
    bomb = rig.folder / "2.mkt.gz"
    bomb.write_bytes(gzip.compress(bytes(100 << 20)) * 100)
    times, sizes = _measure(rig, [bomb], 1)
    yield Limit("Refusing a file that inflates to 10 GB: time", times, 2, " s")
    yield Limit("Refusing it: added memory", sizes, 200, " MB")


def _write_master(folder: Path, records: int) -> Path:
    security = {"series": "EQ", "credit_rating": "804.5-983.2", "company_name": "A COMPANY", "lot_size": 1}
    sample, path = (
        encode_snapshot(snapshot.SECURITIES, snapshot.SECURITY, security),
        folder / "Securities.dat",
    )
    named = (sample[:8] + n.to_bytes(4, "little") + b"S%-9d" % n + sample[22:] for n in range(records))
    path.write_bytes(b"".join(named))
    return path


def _measure(rig: Rig, files: list[Path], outputs: int) -> tuple[list[float], list[float]]:
    """Each run has a process of its own, since a peak cannot be reset."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        runs = [pool.submit(_decode, files, outputs).result() for _ in range(rig.runs)]
    return [seconds for seconds, _ in runs], [megabytes for _, megabytes in runs]


def _decode(files: list[Path], expected: int) -> tuple[float, float]:
    decoder, receipt = OfflineDecoder(Settings(), "snapshot"), Receipt("snapshot", DAY, TS_RECV, "bench")
    before, started = peak_megabytes(os.getpid()), time.perf_counter()
    raws = (raw for file in files for raw in file_records(receipt, file.name, file.read_bytes()))
    if sum(1 for _ in decoder.outputs(raws)) != expected:
        raise RuntimeError(f"{files[0].name} did not give {expected} records")
    return time.perf_counter() - started, peak_megabytes(os.getpid()) - before
