"""Which partitions know a producer, so that it may have several requests in flight to them. Pure.

A partition that does not know a producer takes any batch as its first. If it refuses the real first and takes
the one sent behind it, librdkafka reports both as delivered. So a first record must travel alone.
"""

from operator import itemgetter

Output = tuple[str, bytes | None, bytes | str, int]
"""Topic, value, key and partition: the arguments of `Producer.produce`."""

KNOWN_SECONDS = 60
"""A partition forgets an idle producer: after a day by default, or when its records have expired."""
_PARTITION = itemgetter(0, 3)


class FirstWrites:
    """When one producer last wrote to each partition."""

    def __init__(self) -> None:
        self._written_at: dict[tuple[str, int], float] = {}

    def split(self, outputs: list[Output], now: float) -> tuple[list[Output], list[Output]]:
        """The first record for each partition that may not know the producer, and all the others.

        The first ones must be acknowledged before any other is sent. After a failure, start a new instance.
        """
        partitions, written_at = set(map(_PARTITION, outputs)), self._written_at
        unknown = {at for at in partitions if at not in written_at or now - written_at[at] > KNOWN_SECONDS}
        written_at |= dict.fromkeys(partitions, now)
        if not unknown:
            return [], outputs
        firsts, others = [], []
        for output in outputs:
            if (at := _PARTITION(output)) in unknown:
                unknown.remove(at)
                firsts.append(output)
            else:
                others.append(output)
        return firsts, others
