"""Runs a container's command line outside a container, with nothing leaving this machine."""

import os
import re
import subprocess
import sys
import urllib.request
from pathlib import Path

from nsebus.runtime.ports import free_port
from tests.support.processes import wait_until

_ON_THIS_MACHINE = {"--host": lambda: "127.0.0.1", "--ttl": lambda: "0", "--port": lambda: str(free_port())}
_NO_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(url):
    with _NO_PROXY.open(url, timeout=30) as response:
        return response.read().decode()


def clean_environment():
    """A fixture that outlives a test starts before the `home` fixture has hidden the developer's settings."""
    inherited = {name: text for name, text in os.environ.items() if not name.startswith("NSEBUS_")}
    return inherited | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def remounted(text, mounts):
    paths = "|".join(map(re.escape, mounts))
    return (
        re.sub(rf'(^|")({paths})\b', lambda found: f"{found[1]}{mounts[found[2]]}", text) if mounts else text
    )


def run(*arguments, env):
    command = [sys.executable, "-m", "nsebus", *map(str, arguments)]
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=240)


class Uncontained:
    """Only the addresses, ports and multicast TTL are changed, and each mount is a folder of the test's."""

    def __init__(self, folder, arguments, environment, mounts):
        folder.mkdir(parents=True)
        self.arguments = [
            _ON_THIS_MACHINE[option]() if option in _ON_THIS_MACHINE else remounted(word, mounts)
            for option, word in zip(["", *arguments], arguments, strict=False)
        ]
        port = free_port()
        self.monitor, self.log = f"http://127.0.0.1:{port}", folder / "stderr"
        self.environment = clean_environment() | {
            "NSEBUS_HOME": str(mounts.get("/var/lib/nsebus", folder / "home")),
            **{name: remounted(text, mounts) for name, text in environment.items()},
            "NSEBUS_MONITOR__HOST": "127.0.0.1",
            "NSEBUS_MONITOR__PORT": str(port),
        }

    def __enter__(self):
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "nsebus", *self.arguments],
                env=self.environment,
                cwd=self.log.parent,
                stdout=subprocess.DEVNULL,
                stderr=log,
            )
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def wait_for(self, path):
        def answers():
            assert self.process.poll() is None, self.log.read_text()
            try:
                return fetch(self.monitor + path)
            except OSError:
                return None

        wait_until(answers, 180, f"{path} of {self.arguments}")
