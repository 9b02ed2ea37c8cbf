import pytest

from nsebus.base.errors import UnavailableError
from nsebus.base.service import Lifecycle
from nsebus.processors import app


def test_a_processor_that_is_alive_but_gets_nothing_done_ends_itself(make_bus, monkeypatch):
    bus = make_bus(partitions=1, monitor={"stall_seconds": 1})
    monkeypatch.setattr(app, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(app.gc, "set_threshold", lambda *_: None)
    monkeypatch.setattr(app.Worker, "step", lambda *_: {})
    with pytest.raises(UnavailableError, match="no progress"):
        app.run_processor(bus, Lifecycle(stall_seconds=1))
