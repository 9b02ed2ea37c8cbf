"""Wire bytes to Avro bytes, with no Kafka, in CPU time."""

import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import PurePath
from typing import Any

from benchmarks.decoder_baselines import struct_fastavro as baseline
from benchmarks.decoder_baselines.struct_fastavro import Keyed
from benchmarks.report import Ratio, Row, interleaved
from benchmarks.rig import DAY, PER_BATCH, TS_RECV, Rig, raws_of
from nsebus.base.clock import to_days
from nsebus.base.settings import Feed, Settings, parse_settings
from nsebus.bus.catalogue import DECODED
from nsebus.bus.raw import Raw, Receipt, file_records
from nsebus.bus.schema_ids import Schemas
from nsebus.decoder.core import SourceDecoder
from nsebus.decoder.offline import OfflineDecoder
from nsebus.simulator.days.snapshot import snapshot_day
from nsebus.simulator.days.stockwise import stockwise_day

_QUOTES = 200_000
_SECURITIES, _MINUTES = 2000, 30  # each file is then one raw record


def baseline_job(feed: Feed) -> dict[str, Any]:
    """The arguments of the baseline's writer."""
    topic, envelope = f"{feed}.quote", {"source": feed, "trade_date": to_days(DAY), "ts_recv": TS_RECV}
    return {
        "schema": DECODED[topic].schema,
        "schema_id": Schemas(Settings()).id_of(topic),
        "envelope": envelope,
    }


def fo_baseline(raws: Iterable[Raw]) -> Iterator[Keyed]:
    write = baseline.Writer(**baseline_job("fo"))
    return (keyed for raw in raws for keyed in baseline.fo_quotes(raw.data, raw.offset, write))


def rate_of(outputs: Iterable[Keyed]) -> float:
    started = time.process_time()
    return sum(1 for _ in outputs) / (time.process_time() - started)


def _ours(raws: list[Raw], *, compiled: bool = True) -> float:
    """The decoder's whole core: inflating, checksums, sequences, names, partitions and Avro."""
    settings = parse_settings({"decoder": {"compiled": compiled}})
    core = SourceDecoder(
        settings, raws[0].receipt.feed, Schemas(settings), lambda at: [raws[n].data for n in at]
    )
    outputs, count, started = core.outlet.outputs, 0, time.process_time()
    for raw in raws:
        for _ in core.decode(raw):
            pass
        count += len(outputs)
        outputs.clear()
    return count / (time.process_time() - started)


def _compare(
    work: str, name: str, target: float, rig: Rig, raws: list[Raw], theirs: Callable[[], Iterator[Keyed]]
) -> Ratio:
    outputs = OfflineDecoder(Settings(), raws[0].receipt.feed).outputs(raws)
    if [(key, value) for topic, value, key, _ in outputs if topic.endswith(".quote")] != list(theirs()):
        raise RuntimeError(f"{work}: the baseline's bytes differ from those of nsebus")
    ours, their_rates = interleaved(rig.runs, lambda: _ours(raws), lambda: rate_of(theirs()))
    return Ratio(work, ours, name, their_rates, target)


def _file_raws(feed: Feed, files: Iterable[tuple[str, bytes]]) -> list[Raw]:
    receipt = Receipt(feed, DAY, TS_RECV, "bench")
    raws = [raw for path, data in files for raw in file_records(receipt, PurePath(path).name, data)]
    return [raw._replace(offset=offset) for offset, raw in enumerate(raws)]


def rows(rig: Rig) -> Iterator[Row]:
    raws = raws_of(rig.quote_batches[: _QUOTES // PER_BATCH])
    fo = _compare("FO batch to Avro bytes", "struct and fastavro", 30, rig, raws, lambda: fo_baseline(raws))
    yield fo
    plain = [_ours(raws[: len(raws) // 10], compiled=False) for _ in range(rig.runs)]
    yield Ratio("The same", fo.ours, "the plain path of nsebus", plain, 20)
    yield _snapshot(rig)
    yield _stockwise(rig)


def _snapshot(rig: Rig) -> Row:
    files = snapshot_day(DAY, 0, securities=_SECURITIES, minutes=_MINUTES).files
    master = next(file for file in files if "securities" in file.path.lower())
    raws = _file_raws(
        "snapshot", [(file.path, file.data) for file in files if file is master or ".mkt" in file.path]
    )

    def theirs() -> Iterator[Keyed]:
        write, names = baseline.Writer(**baseline_job("snapshot")), baseline.snapshot_names(master.data)
        for number, raw in enumerate(raws[1:], 1):
            yield from baseline.snapshot_quotes(raw.data, number, raw.offset, names, write)

    return _compare("Snapshot files to Avro bytes", "struct and fastavro", 15, rig, raws, theirs)


def _stockwise(rig: Rig) -> Row:
    def quotes_in(data: bytes) -> bytes:
        return b"".join(line for line in data.splitlines(keepends=True) if line.startswith((b"CN", b"PN")))

    files = stockwise_day(DAY, 0, securities=_SECURITIES, minutes=_MINUTES).files
    raws = _file_raws("stockwise", [(file.path, quotes_in(file.data)) for file in files])

    def theirs() -> Iterator[Keyed]:
        write = baseline.Writer(**baseline_job("stockwise"))
        return (keyed for raw in raws for keyed in baseline.stockwise_quotes(raw.data, raw.offset, write))

    return _compare("Stock Wise files to Avro bytes", "csv and fastavro", 15, rig, raws, theirs)
