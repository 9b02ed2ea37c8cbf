import base64
import os
import pty
import subprocess
import sys
from contextlib import suppress
from decimal import Decimal

from nsebus.bus.raw import Raw, Receipt
from nsebus.core.provision import ensure_raw_topic
from nsebus.transfer.table import RecordTable
from tests.support.processes import environment_for, wait_until
from tests.support.records import DAY, NAMES, publish, publish_raw, quotes

WHOLE = ("--from", "start", "--to", "end")


def start_tail(bus, *arguments, stdout):
    command = [sys.executable, "-m", "nsebus", "tail", *arguments]
    environment = os.environ | environment_for(bus.settings) | {"COLUMNS": "100"}
    return subprocess.Popen(command, env=environment, stdout=stdout, stderr=subprocess.PIPE)


def test_json_lines_are_selected_and_mistakes_get_one_line(bus, nsebus):
    publish(bus, "fo.quote", quotes(12))
    rows = nsebus.records("tail", bus.topic("fo.quote"), *WHOLE, "-i", NAMES[1], bus=bus)
    assert [(row["topic"], row["last_price"], row["trade_date"]) for row in rows] == [
        (bus.topic("fo.quote"), price, "2024-11-11") for price in ("0.0500", "0.3500")
    ]
    latest = nsebus.records("tail", "fo.quote", "--latest", "--date", DAY, "--fields", "sequence", bus=bus)
    assert sorted(row["sequence"] for row in latest) == [*range(7, 13)]
    assert (
        "keeps trade dates 2024-11-11 to" in nsebus.run("tail", "fo.quote", "--date", "today", bus=bus).stderr
    )
    mistyped = nsebus.run("tail", bus.topic("fo.quotes"), bus=bus)
    assert (mistyped.returncode, mistyped.stderr.count("\n")) == (2, 1)
    assert "did you mean fo.quote" in mistyped.stderr


def test_a_raw_topic_is_followed_live(bus, nsebus):
    ensure_raw_topic(bus, "fo", "fo")
    tailing = nsebus.start("tail", "raw.fo", "--from", "start", bus=bus)
    publish_raw(bus, "fo", [Raw(Receipt("fo", DAY, 1, "test"), b"\x01batch")])
    wait_until(lambda: base64.b64encode(b"\x01batch") in tailing.log.read_bytes())
    tailing.send_signal(2)
    assert tailing.wait() == 0


def test_a_terminal_gets_a_table_and_a_closed_pipe_ends_it_quietly(bus):
    publish(bus, "fo.quote", quotes(3000))
    publish(bus, "gap", [{}])
    for topic in ("fo.quote", "gap"):  # more than a pipe holds, and less
        with start_tail(bus, topic, "--from", "start", stdout=subprocess.PIPE) as piped:
            piped.stdout.readline()
            piped.stdout.close()
            assert (piped.stderr.read(), piped.wait()) == (b"", 0)
    screen, terminal = pty.openpty()
    shown = b""
    with start_tail(bus, "fo.quote", "--latest", stdout=terminal), suppress(OSError):
        os.close(terminal)
        while piece := os.read(screen, 4096):
            shown += piece
    os.close(screen)
    lines = shown.decode().splitlines()
    assert lines[0].split()[:3] == ["ts_event", "instrument", "last_price"]
    assert any(line.split()[:2] == [NAMES[0], "150.00"] for line in lines)
    assert max(map(len, lines)) <= 100


def test_a_table_repeats_its_heading_when_a_column_grows_and_passes_no_control_character():
    table = RecordTable(80)
    assert table.lines([{"text": "a", "price": Decimal("1.5")}]) == ["text  price", "a      1.50"]
    assert table.lines([{"text": "b", "price": Decimal("1.2525")}]) == ["text   price", "b     1.2525"]
    assert table.lines([{"text": "\x1b[2J", "price": None}]) == [" [2J"]
