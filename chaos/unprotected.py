"""nsebus with one protection patched away, to show that the checker notices. The product has no such switch.

python -m chaos.unprotected PROTECTION COMMAND...
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest.mock import patch

from chaos.schedule import Fault


def _without_spool() -> None:
    """A new receiver takes whatever it finds in the spool as sent."""
    from nsebus.receiver.spool.segment import Segment

    patch.object(Segment, "found", lambda path: Segment(path, size := path.stat().st_size, size)).start()


def _without_isolation() -> None:
    """The processor reads aborted records, as Faust does by itself."""
    from nsebus.processors.overrides import _Thread

    create = _Thread._create_worker_consumer

    def create_credulous(thread: _Thread, transport: Any) -> Any:
        consumer = create(thread, transport)
        consumer._isolation_level = "read_uncommitted"
        return consumer

    patch.object(_Thread, "_create_worker_consumer", create_credulous).start()


class Protection(NamedTuple):
    command: str
    remove: Callable[[], None]
    guards_against: Fault


PROTECTIONS = {
    "spool": Protection("receive", _without_spool, Fault.KILL_RECEIVER),
    "isolation": Protection("process", _without_isolation, Fault.ABORT_QUOTE),
}

if __name__ == "__main__":
    from nsebus.cli.main import main

    protection = PROTECTIONS[sys.argv.pop(1)]
    if sys.argv[1] == protection.command:
        protection.remove()
    main()
