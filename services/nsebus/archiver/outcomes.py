"""What a run of the archive reports."""

from typing import NamedTuple

from nsebus.bus.day_index import SourceDay


class Written(NamedTuple):
    topic: str
    day: SourceDay
    rows: int
    """0 if the day's file was removed."""


class Remark(NamedTuple):
    text: str
    is_problem: bool = True
    """Whether a finished day is not in the archive as Kafka has it."""


Outcome = Written | Remark
