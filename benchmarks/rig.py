"""The load and the broker that the benchmarks share."""

import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import date
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import Raw, Receipt
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.core.provision import provision
from nsebus.feeds import fo
from nsebus.localstack.kafka.local import local_kafka
from nsebus.simulator.days.fo import fo_day

ROOT = Path(__file__).parent.parent
QUIX_PYTHON = ROOT / ".venv" / "quix" / "bin" / "python"
DAY = date(2025, 11, 14)
CONTRACTS = 100_000
PER_BATCH = 20
TS_RECV = 1_763_091_900_000_000
RECEIPT = Receipt("fo", DAY, TS_RECV, "bench")

Load = TypeVar("Load")


def raws_of(batches: Iterable[bytes]) -> list[Raw]:
    return [Raw(RECEIPT, data, offset) for offset, data in enumerate(batches)]


class Rig(ExitStack):
    def __init__(self, folder: Path, quotes: int, runs: int) -> None:
        super().__init__()
        self.folder, self.quotes, self.runs = folder, quotes, runs

    @property
    def day(self) -> list[bytes]:
        """A whole FO day, from the master to the end of feed."""
        return self._load[0]

    @property
    def quote_batches(self) -> list[bytes]:
        """That day's quotes alone, numbered from 1, so that a baseline needs one layout."""
        return self._load[1]

    @cached_property
    def kafka(self) -> str:
        return self.enter_context(local_kafka(self.folder, short_lived=False))

    @contextmanager
    def bus(self, **settings: Any) -> Iterator[Bus]:
        """A new prefix, with the default eight partitions."""
        kafka = {"bootstrap_servers": self.kafka, "timeout_seconds": 60}
        bus = Bus(parse_settings({"prefix": f"b{uuid.uuid4().hex[:6]}", "kafka": kafka, **settings}))
        provision(bus)
        try:
            yield bus
        finally:
            for deleted in bus.admin.delete_topics(
                [bus.topic(name) for name in bus.partition_counts()]
            ).values():
                deleted.exception()

    @cached_property
    def _load(self) -> list[list[bytes]]:
        def make() -> list[list[bytes]]:
            day = [batch.data for batch in fo_day(DAY, contracts=CONTRACTS, quotes=self.quotes).batches]
            return [day, list(_only_quotes(day))]

        return kept_on_disk(f"load-{self.quotes}", make)


def kept_on_disk(name: str, make: Callable[[], Load]) -> Load:
    """A simulated day takes minutes to make."""
    cache = ROOT / "build" / f"{name}.pickle"
    if not cache.exists():
        cache.parent.mkdir(exist_ok=True)
        cache.write_bytes(pickle.dumps(make()))
    load: Load = pickle.loads(cache.read_bytes())
    return load


def _only_quotes(day: list[bytes]) -> Iterator[bytes]:
    code = fo.code("FN")
    quotes = (message.wire for batch in day for message in BIG_ENDIAN.messages(batch) if message.code == code)
    renumbered = (wire[:4] + number.to_bytes(4) + wire[8:] for number, wire in enumerate(quotes, 1))
    while messages := list(islice(renumbered, PER_BATCH)):
        yield BIG_ENDIAN.pack_batch(messages)
