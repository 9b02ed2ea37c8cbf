"""What nsebus knows about a topic."""

from collections.abc import Callable
from dataclasses import dataclass

from nsebus.avro.schema import Schema
from nsebus.base.settings.cluster import Retention

_DAY_MS = 86_400_000
LOSSLESS = {"retention.bytes": "-1", "unclean.leader.election.enable": "false"}
"""The brokers' defaults may cap a topic's size, or elect a leader that lacks records."""


@dataclass(frozen=True)
class Topic:
    name: str
    """Without the prefix."""
    key: str
    """What the key is, in words."""
    schema: Schema | None = None
    """None for a raw or an internal topic."""
    shared_schema: str | None = None
    """The folder in `schemas/`, if several topics share one."""
    partitioned: bool = False
    """Whether it has `partitions` partitions, not one."""
    compacted: bool = False
    days: Callable[[Retention], float] | None = None
    """How long it is kept; None is for ever."""
    options: tuple[tuple[str, str], ...] = ()

    @property
    def schema_name(self) -> str:
        return self.shared_schema or self.name

    def accepts(self, schema: Schema) -> bool:
        """Whether that is some version of this topic's schema."""
        own = self.schema or {}
        return isinstance(schema, dict) and all(schema.get(n) == own.get(n) for n in ("namespace", "name"))

    def config(self, retention: Retention) -> dict[str, str]:
        policies = ["compact"] * self.compacted + ["delete"] * (self.days is not None or not self.compacted)
        is_read_by_groups = self.compacted and not self.name.startswith("internal.")
        tombstones = {"delete.retention.ms": str(int(retention.tombstone_days * _DAY_MS))}
        return {
            "cleanup.policy": ",".join(policies),
            "retention.ms": str(int(self.days(retention) * _DAY_MS) if self.days else -1),
            **LOSSLESS,
            **(tombstones if is_read_by_groups else {}),
            # Kafka deletes and compacts only closed segments.
            "segment.ms": str(_DAY_MS // 24 if self.compacted else _DAY_MS),
            **dict(self.options),
        }
