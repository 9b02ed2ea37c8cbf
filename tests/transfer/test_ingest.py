"""`ingest` on a real broker, with two decoders."""

from contextlib import ExitStack
from decimal import Decimal
from threading import Thread
from unittest.mock import Mock

import pytest
import typer

from nsebus.base.errors import SetupError
from nsebus.base.settings import Source
from nsebus.bus.cluster import Bus
from nsebus.cli import ingest as cli
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.decoder.consumer import Skipping
from nsebus.decoder.worker import DecoderWorker
from nsebus.runtime.service import Lifecycle
from nsebus.transfer.export.raw import write_raw
from nsebus.transfer.ingest import ingest, publish
from nsebus.transfer.inputs.reader import InputReader
from nsebus.transfer.waiting import wait_until_decoded
from tests.support.feeds import DAY, batch, quote, raw


def quotes(numbers, **fields):
    return [quote(number, symbol=f"S{number}", **fields) for number in numbers]


@pytest.fixture
def load(bus, monkeypatch, tmp_path, capsys):
    def publish_beside_a_receiver(bus, source, feed, raws):
        first, *rest = raws
        offsets = publish(bus, source, feed, [first])
        ingest(bus, source, feed, [batch(*quotes([1])), raw(b"junk")])
        return offsets + publish(bus, source, feed, rest)

    def run(messages, **options):
        (tmp_path / "c").write_bytes(b"".join(BIG_ENDIAN.pack_batch([message]) for message in messages))
        code = 0
        try:
            cli.command([tmp_path / "c"], "fo", wait=True, **options)
        except typer.Exit as stop:
            code = stop.exit_code
        return code, *capsys.readouterr()

    monkeypatch.setattr("nsebus.decoder.worker.gc", Mock())  # its tuning would outlast the test
    monkeypatch.setattr(cli, "load_settings", lambda: bus.settings)
    monkeypatch.setattr(cli, "wait_until_flushed", wait_until_decoded)  # no processor runs here
    monkeypatch.setattr(cli, "publish", publish_beside_a_receiver)
    with ExitStack() as stack:
        for lifecycle in (Lifecycle(), Lifecycle()):
            thread = Thread(target=DecoderWorker(Bus(bus.settings), lifecycle, Skipping()).run)
            thread.start()
            stack.callback(thread.join)
            stack.callback(lifecycle.stopping.set)
        yield run


def test_wait_says_what_became_of_this_input_alone(load, bus):
    with pytest.raises(SetupError, match=f"stamped {DAY}.*--force-date"):
        load(quotes([1, 2]), date="2024-11-12")
    assert not bus.sources()

    unknown = BIG_ENDIAN.pack_message(int.from_bytes(b"XX"), 51, b"?")
    code, out, err = load([*quotes([*range(1, 30), *range(33, 51)]), unknown])
    assert (code, "Published 48 raw records" in out) == (0, True)
    assert "48 new, 0 repeated, 0 conflicting. Dead letters: 1 (1 UNKNOWN_CODE)." in out
    assert f"nsebus repair fo --date {DAY}" in err

    code, out, err = load(quotes(range(1, 51)))
    assert code == 0 and "3 new, 47 repeated, 0 conflicting. Dead letters: 0." in out
    assert "loaded before" not in err

    code, out, err = load(quotes(range(1, 51)))
    assert code == 0 and "0 new, 50 repeated" in out and "all of it had been loaded before" in err

    code, out, err = load([*quotes(range(1, 40)), *quotes(range(40, 60), last_price=Decimal(1))])
    assert code == 1 and "0 new, 39 repeated, 20 conflicting. Dead letters: 0." in out
    assert f"nsebus retract fo --date {DAY} --yes" in err


@pytest.mark.parametrize(("folder", "interval"), [("cm05", 300), ("CM02", 120), ("other", None)])
def test_a_folders_file_interval_survives_a_raw_export(tmp_path, folder, interval):
    def raws(path):
        return list(InputReader([path], Source(feed="snapshot"), DAY, 1 << 20, print).raws())

    (tmp_path / folder / "DATA").mkdir(parents=True)
    (tmp_path / folder / "DATA/1.mkt").touch()
    write_raw(tmp_path / "out", "snapshot", raws(tmp_path / folder / "DATA"), print)
    assert [each.receipt.file_interval for each in raws(tmp_path / "out")] == [interval]
