"""nsebus with one protection patched away, to show that the checker notices. The product has no such switch.

python -m chaos.unprotected PROTECTION COMMAND...
"""

import os
import sys
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest.mock import patch

from chaos.schedule import RECEIVERS, Fault, FaultKind


def _without_spool() -> None:
    """A new receiver takes whatever it finds in the spool as sent."""
    from nsebus.receiver.spool.segment import Segment

    patch.object(Segment, "found", lambda path: Segment(path, size := path.stat().st_size, size)).start()


def _without_resend() -> None:
    """Corporate v1's receiver never asks for what it missed while it was logged in."""
    from nsebus.receiver.streams.resend import Resender

    patch.object(Resender, "request", lambda resender, _: resender.save()).start()


def _without_deduplication() -> None:
    """The decoder publishes a number that it has seen."""
    from nsebus.codec.sequences import Stream

    os.environ["NSEBUS_DECODER__COMPILED"] = "false"  # the compiled path drops repeats by itself
    admit = Stream.admit
    patch.object(Stream, "admit", lambda *arguments: admit(*arguments)._replace(repeat=False)).start()


def _without_isolation() -> None:
    """The processor reads aborted records, as Faust does by itself."""
    from aiokafka.consumer.fetcher import Fetcher

    make = Fetcher.__init__

    def make_credulous(*arguments: Any, **options: Any) -> None:
        make(*arguments, **options | {"isolation_level": "read_uncommitted"})

    patch.object(Fetcher, "__init__", make_credulous).start()


def _without_tolerance() -> None:
    """The processor ends at a stray record."""
    patch("nsebus.bus.strays.pass_over", side_effect=SystemExit(2)).start()


def _without_retraction() -> None:
    """`retract` says that it is done, and does nothing."""
    sys.exit(0)


class Protection(NamedTuple):
    command: str
    remove: Callable[[], None]
    guards_against: Fault


PROTECTIONS = {
    "spool": Protection("receive", _without_spool, Fault(FaultKind.KILL_RECEIVER)),
    "resend": Protection(
        "receive", _without_resend, Fault(FaultKind.PAUSE_RECEIVER, RECEIVERS.index("corporate-v1"))
    ),
    "deduplication": Protection("decode", _without_deduplication, Fault(FaultKind.KILL_RECEIVER)),
    "isolation": Protection("process", _without_isolation, Fault(FaultKind.ABORT_QUOTE)),
    "strays": Protection("process", _without_tolerance, Fault(FaultKind.STRAY_DECODED)),
    "retraction": Protection("retract", _without_retraction, Fault(FaultKind.RETRACT_DAY)),
}

if __name__ == "__main__":
    protection = PROTECTIONS[sys.argv.pop(1)]
    if sys.argv[1] == protection.command:
        protection.remove()

    from nsebus.cli.main import main

    main()
