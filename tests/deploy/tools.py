"""The deployment files, and the programs that read them."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"

_INSTALLED = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "nsebus/tools/bin"


def run_tool(name, *arguments, env=None):
    """Gives what it prints."""
    done = subprocess.run(
        [*find_tool(name), *map(str, arguments)], env=os.environ | (env or {}), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def find_tool(name):
    """The command that runs it. Without it the test is skipped, except in CI."""
    if found := shutil.which(name) or shutil.which(name, path=_INSTALLED):
        return [found]
    plugin = ["docker", "compose"]
    if name == "docker-compose" and shutil.which("docker") and not _fails([*plugin, "version"]):
        return plugin
    give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    return give_up(f"{name} is not installed; run .ci/tools")


def _fails(command):
    return subprocess.run(command, capture_output=True).returncode != 0
