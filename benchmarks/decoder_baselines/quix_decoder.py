"""The decoder's job in Quix Streams, exactly-once. It prints quotes a second, leaving out start-up."""

import json
import sys
import time
from typing import Any

from quixstreams import Application, message_context
from quixstreams.models import Serializer
from struct_fastavro import Keyed, Writer, fo_quotes

job = json.loads(sys.argv[1])
write = Writer(job["schema"], job["schema_id"], job["envelope"])
app = Application(
    job["servers"],
    consumer_group=job["output"],
    auto_offset_reset="earliest",
    processing_guarantee="exactly-once",
    commit_interval=1.0,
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
    decoded = list(fo_quotes(batch, offset, write))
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
