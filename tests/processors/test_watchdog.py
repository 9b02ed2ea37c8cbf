import threading

import pytest

from nsebus.base.errors import UnavailableError
from nsebus.processors import app
from nsebus.runtime.service import Lifecycle


def test_a_processor_that_waits_on_something_with_no_timeout_ends_itself(make_bus, monkeypatch):
    bus = make_bus(partitions=1, monitor={"stall_seconds": 1})
    released, lifecycle = threading.Event(), Lifecycle(stall_seconds=1)
    monkeypatch.setattr(app, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(app.gc, "set_threshold", lambda *_: None)
    monkeypatch.setattr(app.ProcessorWorker, "fetch", lambda *_: released.wait(60) and {})
    with pytest.raises(UnavailableError, match="no progress"):
        app.run_processor(bus, lifecycle)
    released.set()
    assert lifecycle.stopping.is_set()  # on which a service's process ends, whatever its threads do
