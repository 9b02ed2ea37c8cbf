import subprocess
import sys
from contextlib import closing

from nsebus.core.groups import SESSION, Membership, members
from nsebus.core.jobs import MARKETS
from nsebus.processors.worker import member_name
from tests.support.processes import wait_until

DYING = """
import os, pathlib, sys
from nsebus.processors.worker import member_name
with member_name(pathlib.Path(sys.argv[1])) as name:
    print(name, flush=True)
    os._exit(1)
"""


def test_only_a_dead_members_name_is_taken_again(tmp_path):
    folder = tmp_path / "members"
    dead = subprocess.run(
        [sys.executable, "-c", DYING, folder], capture_output=True, text=True
    ).stdout.strip()
    with member_name(folder) as first, member_name(folder) as second:
        assert first == dead != second
    assert not list(folder.iterdir())


def test_a_folder_that_cannot_be_written_still_gives_a_name(tmp_path):
    (tmp_path / "file").touch()
    with member_name(tmp_path / "file" / "members") as name:
        assert name


def test_a_named_member_replaces_its_namesake_and_leaves_without_waiting_for_a_session(bus, monkeypatch):
    monkeypatch.setitem(SESSION, "session.timeout.ms", 280_000)
    with closing(Membership(bus, "group", MARKETS.progress.name, "one")) as dead:
        wait_until(lambda: dead.poll(0.05))
        with closing(Membership(bus, "group", MARKETS.progress.name, "one")) as restarted:
            assert wait_until(lambda: restarted.poll(0.05), 30).shards == (0, 1, 2)
        wait_until(lambda: not members(bus, "group"), 30)
