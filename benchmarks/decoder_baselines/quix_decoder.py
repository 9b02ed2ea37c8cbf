"""The decoder's job in Quix Streams, exactly-once. It prints quotes a second, leaving out start-up.

Given a path to nsebus, it calls that decoder's core in place of struct and fastavro.
"""

import json
import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from quixstreams import Application, message_context
from quixstreams.models import Serializer
from struct_fastavro import Keyed, Writer, fo_quotes

job = json.loads(sys.argv[1])


def plain_reader() -> Callable[[bytes, int], Iterable[Keyed]]:
    return partial(fo_quotes, write=Writer(job["schema"], job["schema_id"], job["envelope"]))


def compiled_reader() -> Callable[[bytes, int], Iterable[Keyed]]:
    sys.path += job["path"]
    from benchmarks.rig import RECEIPT
    from nsebus.base.settings import Settings
    from nsebus.bus.raw import Raw
    from nsebus.decoder.offline import OfflineDecoder

    decoder = OfflineDecoder(Settings(), "fo")
    return lambda batch, _: [(key, value) for _, value, key, _ in decoder.outputs([Raw(RECEIPT, batch)])]


read = compiled_reader() if job["path"] else plain_reader()
app = Application(
    job["servers"],
    consumer_group=job["output"],
    auto_offset_reset="earliest",
    processing_guarantee="exactly-once",
    producer_extra_config={"linger.ms": 20, "queue.buffering.max.messages": 0},  # as nsebus has them
    state_dir=job["folder"],
    loglevel="WARNING",
)
started = 0.0
quotes = 0


def decode(batch: bytes) -> list[Keyed]:
    global started, quotes
    started = started or time.perf_counter()
    offset = message_context().offset
    if offset == job["batches"] - 1:
        app.stop()
    decoded = list(read(batch, offset))
    quotes += len(decoded)
    return decoded


class ValueOfPair(Serializer):  # type: ignore[misc]
    def __call__(self, keyed: Keyed, ctx: Any) -> Any:
        return keyed[1]


output = app.topic(job["output"], value_serializer=ValueOfPair(), key_serializer="bytes")
frames = app.dataframe(app.topic(job["input"], value_deserializer="bytes"))
frames.apply(decode, expand=True).to_topic(output, key=lambda keyed: keyed[0])
app.run()
print(quotes / (time.perf_counter() - started))
