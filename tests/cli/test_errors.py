"""Each common mistake gets one line that names the cause and the remedy."""

from pathlib import Path

import pytest

from nsebus.base.version import VERSION
from nsebus.cli.main import COMMANDS
from nsebus.localstack.stack import stop_stack
from nsebus.runtime.ports import free_port
from tests.support.feeds import batch, quote


@pytest.mark.parametrize(
    ("arguments", "settings", "words"),
    [
        ("inspect gone.bin --feed fo", "", ["gone.bin", "check the path"]),
        ("ingest feed.bin --feed snapshot", "", ["fo data", "--feed fo"]),
        ("inspect feed.bin --feed f0", "", ["no feed 'f0'", "fo"]),
        ("inspect feed.bin --feed fo --date 11/11/24", "", ["not a date", "2024-11-28"]),
        ("inspect feed.bin --feed fo --config gone.toml", "", ["gone.toml", "--config"]),
        ("inspect feed.bin --fead fo", "", ["--fead", "--feed"]),
        ("decode", "prefx = 'a'", ["prefx", "prefix"]),
        ("decode", "", ["no Kafka", "nsebus up"]),
        *(
            (
                command,
                "[kafka]\nbootstrap_servers = '{nowhere}'\ntimeout_seconds = 0.5",
                ["no Kafka broker", "nsebus up"],
            )
            for command in (
                "ingest feed.bin --feed fo",
                "topics",
                "decode",
                "process",
                "tail fo.quote",
                "up --detach",
            )
        ),
    ],
)
def test_one_line(nsebus, arguments, settings, words):
    Path("feed.bin").write_bytes(batch(quote(1)).data)
    Path("nsebus.toml").write_text(settings.format(nowhere=f"127.0.0.1:{free_port()}"))
    done = nsebus.run(*arguments.split())
    stop_stack()  # `up` keeps running what it can
    [line] = done.stderr.splitlines()
    assert done.returncode == 2 and all(word in line for word in words), line


def test_inspect_exits_1_after_a_dead_letter(nsebus):
    Path("feed.bin").write_bytes(batch(quote(1)).data + b"\0\0")
    records = nsebus.records("inspect", "feed.bin", "--feed", "fo", exits=1)
    assert [record["topic"] for record in records] == ["nse.fo.quote", "nse.dead-letter"]


def test_help_lists_every_command(nsebus):
    shown = nsebus.run("--help").stdout
    assert all(name in shown for names in COMMANDS.values() for name in names)


def test_the_version_is_the_projects(nsebus):
    done = nsebus.run("--version")
    assert (done.returncode, done.stdout) == (0, f"nsebus {VERSION}\n")
