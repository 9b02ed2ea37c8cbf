"""What a check finds, and how that is shown."""

from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import NamedTuple

from confluent_kafka import KafkaException
from rich.table import Table
from rich.text import Text

from nsebus.base.errors import NsebusError
from nsebus.base.text import printable


class Outcome(StrEnum):
    OK = "ok"
    WARN = "warn"
    FAIL = "FAIL"
    SKIP = "skip"


_STYLES = {Outcome.OK: "green", Outcome.WARN: "yellow", Outcome.FAIL: "bold red", Outcome.SKIP: "dim"}


class Finding(NamedTuple):
    outcome: Outcome
    subject: str
    text: str


class ConcernError(NsebusError):
    """It works, but not as well as it should."""


Check = Callable[[], str]
"""Says what is well, or raises what is not."""


def run_check(subject: str, check: Check) -> Finding:
    try:
        return Finding(Outcome.OK, subject, check())
    except ConcernError as concern:
        return Finding(Outcome.WARN, subject, str(concern))
    except NsebusError as error:
        return Finding(Outcome.FAIL, subject, str(error))
    except KafkaException as error:
        return Finding(Outcome.FAIL, subject, f"Kafka says: {error.args[0].str()}; check this user's rights")
    except OSError as error:
        remedy = "check the path, its permissions and the disk"
        return Finding(Outcome.FAIL, subject, f"cannot use {error.filename} ({error.strerror}); {remedy}")


def draw(findings: Sequence[Finding]) -> Table:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(no_wrap=True)
    grid.add_column(no_wrap=True, style="bold")
    grid.add_column(overflow="fold")
    for outcome, subject, text in findings:
        grid.add_row(Text(outcome, _STYLES[outcome]), Text(subject), Text(printable(text)))
    return grid
