import os
import signal
import time
import uuid
from pathlib import Path

import pytest
from hypothesis import HealthCheck
from hypothesis import settings as hypothesis_settings

from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from nsebus.core.provision import provision
from nsebus.localstack.kafka.broker import Broker
from nsebus.runtime.ports import free_port
from tests.support.processes import Commands, running_broker

hypothesis_settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
hypothesis_settings.load_profile("seeded")

# A shell's background job ignores SIGINT, and so would every command that a test sends Ctrl-C to.
signal.signal(signal.SIGINT, signal.default_int_handler)

SHARED = os.environ.get("NSEBUS_SHARED")
RUNNING_KAFKA = os.environ.get("NSEBUS_TEST_KAFKA")
SLOW_TESTS_UNTIL = float(os.environ.get("NSEBUS_SLOW_TESTS_UNTIL", "inf"))


def pytest_collection_modifyitems(items):
    """Files that start real processes go first, so that the quick ones fill the end of a parallel run."""
    turns = {item.path: 0 for item in items if {"kafka", "nsebus"} & set(item.fixturenames)}
    turns |= {item.path: 0 for item in items if item.path.parent.name in ("chaos", "deploy")}
    turns |= {item.path: 1 for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: turns.get(item.path, 2))


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and time.time() > SLOW_TESTS_UNTIL:
        pytest.skip("this machine is too slow to run it within CI's time limit")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """No test sees the developer's own settings or state."""
    for variable in [name for name in os.environ if name.startswith("NSEBUS_")]:
        monkeypatch.delenv(variable)
    folder = tmp_path / "home"
    folder.mkdir()
    monkeypatch.setenv("NSEBUS_HOME", str(folder))
    monkeypatch.chdir(tmp_path)
    return folder


@pytest.fixture(scope="session")
def shared():
    if not SHARED:
        pytest.skip("NSEBUS_SHARED is not set")
    return Path(SHARED)


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """The address of a real broker: the one that NSEBUS_TEST_KAFKA names, or one started for this run."""
    if RUNNING_KAFKA:
        yield RUNNING_KAFKA
        return
    with running_broker(Broker(tmp_path_factory.mktemp("kafka"), free_port(), free_port())) as address:
        yield address


@pytest.fixture
def make_bus(kafka):
    """Makes the topics of a new prefix, with these settings. They are deleted after the test."""
    made = []

    def make(**data):
        defaults = {"prefix": f"t{uuid.uuid4().hex[:8]}", "partitions": 3}
        data["kafka"] = {"bootstrap_servers": kafka, "timeout_seconds": 30} | data.get("kafka", {})
        made.append(Bus(parse_settings(defaults | data)))
        provision(made[-1])
        return made[-1]

    yield make
    for bus in made:
        if topics := [bus.topic(name) for name in bus.partition_counts()]:
            for deleted in bus.admin.delete_topics(topics).values():
                deleted.exception()


@pytest.fixture
def bus(make_bus):
    return make_bus()


@pytest.fixture
def nsebus(tmp_path):
    """Runs the real command, and kills what is still running after the test."""
    commands = Commands(tmp_path)
    yield commands
    commands.close()
