"""The receiver's and the decoder's memory over ten days' quotes, with a broker and a subscriber stalled."""

import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from confluent_kafka import TopicPartition

from benchmarks.exchange import serving
from benchmarks.report import Limit, Ratio, Row
from benchmarks.rig import PER_BATCH, Rig
from nsebus.codec.frames import BATCH_HEADER_SIZE, BIG_ENDIAN, OVERHEAD
from nsebus.feeds import fo
from nsebus.localstack.children import recorded_processes
from nsebus.localstack.supervisor import running_services
from nsebus.transfer.waiting import wait_until_decoded

_TENTHS = 10
_STALLED_TENTH = 3
_STALL_SECONDS = 15
_QUOTE_SIZE = fo.QUOTE.size + OVERHEAD


def peak_megabytes(pid: int) -> float:
    """The kernel's high-water mark of resident memory."""
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def rows(rig: Rig) -> Iterator[Row]:
    plain = [
        BIG_ENDIAN.pack_batch([m.wire for m in BIG_ENDIAN.messages(b)], compress=False)
        for b in rig.quote_batches
    ]
    peaks = []
    with (
        serving(rig.folder) as server,
        rig.bus(**server.settings) as bus,
        running_services(bus.settings, ["receive", "fo"], ["decode"]) as services,
        closing(bus.consumer()) as stalled_subscriber,
        server.accept() as link,
    ):
        stalled_subscriber.assign([TopicPartition(bus.topic("fo.quote"), 0, 0)])
        broker = recorded_processes(rig.folder)["kafka"]
        pids = [child.process.pid for child in services.children if child.process]
        for tenth in range(_TENTHS):
            if tenth == _STALLED_TENTH:
                broker.suspend()
            try:
                for number, batch in enumerate(plain):
                    link.sendall(_renumbered(batch, tenth * rig.quotes + number * PER_BATCH + 1))
                time.sleep(_STALL_SECONDS * (tenth == _STALLED_TENTH))
            finally:
                broker.resume()
            wait_until_decoded(bus, "fo", (tenth + 1) * len(plain), services.check)
            peaks.append([peak_megabytes(pid) for pid in pids])
    for at, (service, limit) in enumerate((("receiver", 150), ("decoder", 300))):
        work, half, whole = f"Peak memory of a {service}", peaks[_TENTHS // 2 - 1][at], peaks[-1][at]
        yield Limit(f"{work}, over {_TENTHS * rig.quotes:,} quotes", [whole], limit, " MB")
        yield Ratio("The same", [whole], "its peak half-way", [half], 1.1, " MB", at_most=True)


def _renumbered(batch: bytes, first: int) -> bytearray:
    """The checksum does not cover the number."""
    copy = bytearray(batch)
    for number, at in enumerate(range(BATCH_HEADER_SIZE + 4, len(batch), _QUOTE_SIZE), first):
        copy[at : at + 4] = number.to_bytes(4)
    return copy
