"""The rows that need a day on the topics first: the whole pipeline, bars, the client and the receiver."""

import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager

from benchmarks import bars, client, decoder, processor, processor_state, receiver
from benchmarks.report import Limit, Ratio, Row, interleaved
from benchmarks.rig import DAY, QUIX_PYTHON, Rig, raws_of
from benchmarks.transcoding import fo_baseline, rate_of
from nsebus.base.settings.loading import to_environment
from nsebus.bus.cluster import Bus
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.localstack.supervisor import NSEBUS, running_services
from nsebus.transfer.ingest import ingest
from nsebus.transfer.waiting import wait_until_decoded

_BASELINE_SECONDS = 10


@contextmanager
def _decoded_day(rig: Rig) -> Iterator[Bus]:
    with rig.bus() as bus:
        with running_services(bus.settings, ["decode"]) as services:
            wait_until_decoded(bus, "fo", ingest(bus, "fo", "fo", raws_of(rig.day)).stop, services.check)
        yield bus


def whole_rows(rig: Rig) -> Iterator[Row]:
    capture = rig.folder / "day.bin"
    capture.write_bytes(b"".join(rig.day))
    messages = sum(map(BIG_ENDIAN.message_count, rig.day))

    def ours() -> float:
        with rig.bus() as bus, running_services(bus.settings, ["decode"], ["process"]) as services:
            services.wait_until_healthy(services.children)
            command = [*NSEBUS, "ingest", str(capture), "--feed=fo", f"--date={DAY}", "--wait"]
            started = time.perf_counter()
            subprocess.run(command, env=to_environment(bus.settings), check=True, stdout=subprocess.DEVNULL)
            return messages / (time.perf_counter() - started)

    quotes = raws_of(rig.quote_batches[:10_000])
    rates = interleaved(rig.runs, ours, lambda: rate_of(fo_baseline(quotes)))
    yield Ratio(
        "The whole pipeline, `ingest --wait` to bars", rates[0], "struct and fastavro alone", rates[1], 10
    )


def streams_rows(rig: Rig) -> Iterator[Row]:
    ours, streams = [], []
    for _ in range(rig.runs):
        with rig.bus() as bus, processor.held_back(bus) as release:
            decoder.run(bus, raws_of(rig.day))
            ours.append(rig.quotes / processor.run(bus, release).seconds)
            streams.append(bars.kafka_streams(bus))
    yield Ratio("One processor, decoded quotes to committed bars", ours, "Kafka Streams", streams, 2)


def bar_rows(rig: Rig) -> Iterator[Row]:
    ours, faust, quix = [], [], []
    for _ in range(rig.runs):
        with rig.bus() as bus, processor.held_back(bus) as release:
            decoder.run(bus, raws_of(rig.day))
            ours.append(rig.quotes / processor.run(bus, release).seconds)
            faust.append(bars.faust_table(bus, _BASELINE_SECONDS))
            quix.append(bars.quix_windows(bus, QUIX_PYTHON, _BASELINE_SECONDS))
    yield Ratio("Bars from decoded quotes", ours, "a plain Faust table agent", faust, 30)
    yield Ratio("The same", ours, "Quix Streams windows", quix, 5)


def state_rows(rig: Rig) -> Iterator[Row]:
    def measure() -> processor_state.StateFigures:
        with rig.bus() as bus:
            return processor_state.measure(bus, quotes=2 * rig.quotes)

    megabytes, seconds = zip(*(measure() for _ in range(rig.runs)), strict=True)
    yield Limit("Peak memory of a processor with 100,000 active instruments", megabytes, 300, " MB")
    yield Limit("Its restart, from SIGKILL to the next bars", seconds, 8, " s")


def client_rows(rig: Rig) -> Iterator[Row]:
    with _decoded_day(rig) as bus:
        client.check_equal(bus)
        ours, stock = interleaved(rig.runs, lambda: client.ours(bus), lambda: client.stock(bus))
        yield Ratio("The client reading quotes", ours, "Confluent's `AvroDeserializer`", stock, 2)
        tenth, whole = client.export_peaks(bus)
    work = f"Peak memory exporting {whole.records:,} quotes to Parquet"
    yield Ratio(work, [whole.megabytes], "a tenth as many", [tenth.megabytes], 1.1, " MB", at_most=True)


def receiver_rows(rig: Rig) -> Iterator[Row]:
    with rig.bus() as bus:
        rates = receiver.measure(bus, b"".join(rig.day) * 3, rig.runs)
    work = "Receiver, socket to acknowledged raw record"
    yield Ratio(work, rates["ours"], "a bare read-and-produce loop", rates["baseline"], 0.7)
    yield Ratio("The same", rates["ours"], "that loop without the raw header", rates["headerless"], 0.7)
