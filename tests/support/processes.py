"""Real processes for tests: brokers and the nsebus command."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager

from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import read_topic


def wait_until(condition, seconds=90, what="the condition"):
    """Polls until the condition gives something true, and gives that. The limit only ends a hang."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


def committed(bus, topic):
    """The decoded records that a topic, named without its prefix, holds now."""
    return [bus.schemas.read(m.value()) for m in read_topic(bus, bus.topic(topic)) if m.value()]


@contextmanager
def running_broker(broker, **kafka_settings):
    command = broker.prepare()
    with (broker.folder / "log").open("ab") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
    try:
        kafka = {"bootstrap_servers": broker.address, "timeout_seconds": 120} | kafka_settings
        Bus(parse_settings({"kafka": kafka})).metadata()
        yield broker.address
    finally:
        process.kill()
        process.wait()


def environment_for(settings):
    """These settings as environment variables."""
    variables = {}
    for name, value in settings.model_dump(mode="json", exclude_unset=True).items():
        entries = {f"{name}__{k}": v for k, v in value.items()} if isinstance(value, dict) else {name: value}
        for key, entry in entries.items():
            variables[f"NSEBUS_{key.upper()}"] = entry if isinstance(entry, str) else json.dumps(entry)
    return variables


class Commands:
    def __init__(self, folder):
        self._folder = folder
        self._started = []

    def run(self, *arguments, bus=None, env=None, **options):
        """Waits for it. `bus` gives it that bus's settings."""
        return subprocess.run(
            **self._invocation(arguments, bus, env), capture_output=True, text=True, timeout=240, **options
        )

    def records(self, *arguments, exits=0, **options):
        done = self.run(*arguments, **options)
        assert done.returncode == exits, done.stderr
        return [json.loads(line) for line in done.stdout.splitlines()]

    def start(self, *arguments, bus=None, env=None):
        """Gives the process, with the path of its output as `log`."""
        path = self._folder / f"{arguments[0]}-{len(self._started)}.log"
        with path.open("wb") as log:
            process = subprocess.Popen(**self._invocation(arguments, bus, env), stdout=log, stderr=log)
        process.log = path
        self._started.append(process)
        return process

    def close(self):
        for process in self._started:
            process.kill()
            process.wait()
            print(f"--- {process.log.name}\n{process.log.read_text()[-3000:]}")  # shown if the test failed

    def _invocation(self, arguments, bus, env):
        settings = environment_for(bus.settings) if bus else {}
        return {
            "args": [sys.executable, "-m", "nsebus", *map(str, arguments)],
            "env": os.environ | settings | (env or {}),
        }
