"""Socket to acknowledged raw record: the receiver with its spool, against a bare read-and-produce loop."""

import hashlib
import socket
import struct
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from confluent_kafka import Producer

from nsebus.base.clock import now, trade_date_at
from nsebus.base.settings import Source
from nsebus.base.settings.root import SpoolSettings
from nsebus.base.settings.section import split_address
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import HEADER, Receipt
from nsebus.bus.reading import kept_ranges, read_topic
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.codec.session import Reply, pack_reply
from nsebus.core.provision import ensure_raw_topic
from nsebus.feeds.fo import LOGIN_REPLY_CODE
from nsebus.receiver.service import receive
from nsebus.runtime.service import Lifecycle

Contender = Callable[[Bus, str, str, Lifecycle], None]
"""Takes the feed at an address to a source's raw topic, until it is stopped."""

_REPLY = pack_reply("fo", LOGIN_REPLY_CODE, Reply(1000, "welcome"))
_PATIENCE_SECONDS = 300


def measure(bus: Bus, capture: bytes, runs: int = 5) -> dict[str, list[float]]:
    """Messages a second in each run. A capture of under 50 MB measures mostly the broker's delay.

    `baseline` makes the same raw records as ours. `headerless` leaves out the header that decoders need.
    """
    batches, _ = BIG_ENDIAN.split(capture)
    messages = sum(int.from_bytes(batch[3:5]) for batch in batches)
    contenders: dict[str, Contender] = {
        "ours": _ours,
        "baseline": _bare,
        "headerless": partial(_bare, stamped=False),
    }
    rates: dict[str, list[float]] = {label: [] for label in contenders}
    for run in range(runs):
        for label, contender in contenders.items():
            rates[label].append(messages / _seconds(bus, contender, batches, check=run == 0))
    return rates


def _ours(bus: Bus, name: str, address: str, lifecycle: Lifecycle) -> None:
    with tempfile.TemporaryDirectory() as folder:
        password = Path(folder, "password")
        password.write_text("Bench12")
        source = Source(feed="fo", addresses=(address,), user="BENCH", password_file=password)
        changes = {"sources": {name: source}, "spool": SpoolSettings(folder=Path(folder))}
        receive(Bus(bus.settings.model_copy(update=changes)), name, lifecycle)


def _bare(bus: Bus, name: str, address: str, _lifecycle: Lifecycle, stamped: bool = True) -> None:
    """No spool and no delivery reports, but the same guarantees from Kafka."""
    producer = Producer({**bus.connection(), "enable.idempotence": True, "socket.nagle.disable": True})
    topic, stream, size_at = bus.raw_topic(name), b"", struct.Struct(">xH").unpack_from
    with socket.create_connection(split_address(address)) as link:
        link.sendall(b"login")
        while data := link.recv(256 << 10):
            stream, start, at = stream + data, 0, now()
            headers: Any = [(HEADER, Receipt("fo", trade_date_at(at), at, "desk-0a1b2c").pack())]
            while start + 5 <= len(stream) and (end := start + 5 + size_at(stream, start)[0]) <= len(stream):
                try:
                    if stamped:
                        producer.produce(topic, stream[start:end], headers=headers)
                    else:
                        producer.produce(topic, stream[start:end])
                    start = end
                except BufferError:
                    producer.poll(0.01)
            stream = stream[start:]
            producer.poll(0)
    producer.flush()


def _seconds(bus: Bus, contender: Contender, batches: list[bytes], *, check: bool) -> float:
    """From the first byte sent until the broker has the last record. Both sides are connected before."""
    name, lifecycle, stream = f"bench-{uuid.uuid4().hex[:8]}", Lifecycle(), b"".join(batches)
    topic = bus.raw_topic(name)
    ensure_raw_topic(bus, name, "fo")
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        listener.settimeout(_PATIENCE_SECONDS)
        running = pool.submit(contender, bus, name, f"127.0.0.1:{listener.getsockname()[1]}", lifecycle)
        try:
            with listener.accept()[0] as link:
                link.recv(1024)
                link.sendall(_REPLY)
                _wait_for(bus, topic, 1)
                started = time.perf_counter()
                link.sendall(stream)
                _wait_for(bus, topic, 1 + len(batches))
                seconds = time.perf_counter() - started
                lifecycle.stopping.set()
                if contender is _ours:  # it would take the hang-up for a fault
                    running.result()
        finally:
            lifecycle.stopping.set()
        running.result()
    if check and _digest(m.value() or b"" for m in read_topic(bus, topic)) != _digest([_REPLY, *batches]):
        raise AssertionError(f"{topic} does not hold the batches that were sent")
    bus.admin.delete_topics([topic])[topic].result()
    return seconds


def _wait_for(bus: Bus, topic: str, records: int) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while kept_ranges(bus, [(topic, 0)])[topic, 0].stop < records:
        if time.monotonic() > deadline:
            raise TimeoutError(f"{topic} never got {records} records")
        time.sleep(0.005)


def _digest(values: Iterable[bytes]) -> bytes:
    digest = hashlib.sha256()
    for value in values:
        digest.update(len(value).to_bytes(4) + value)
    return digest.digest()
