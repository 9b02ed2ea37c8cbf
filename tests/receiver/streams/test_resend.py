import errno
import os
from datetime import time

import pytest

from nsebus.receiver import recorder
from tests.receiver.support import MONDAY, corporate_batch, is_readable, metric

ANNOUNCEMENT, RESULT, SEGMENT, HOLDING, END, HEARTBEAT = 1004, 1005, 1006, 1007, 1014, 1015


@pytest.fixture
def nse(server):
    return server("corporate-v1")


@pytest.fixture
def start(rig, nse):
    return lambda **more: rig("corporate-v1", addresses=[nse.address], user="VENDOR1", **more)


def run_of(code, *numbers):
    return b"".join(corporate_batch(code, number) for number in numbers)


def damaged(batch):
    return batch[:-4] + b"?" + batch[-3:]


def test_a_gap_in_any_stream_is_asked_for_until_it_is_closed(start, nse):
    granted = metric("nsebus_resend_requests_total", source="corporate-v1", reply="1005")
    receiver = start()
    peer = nse.accept()
    peer.send(run_of(ANNOUNCEMENT, 1, 2, 4), run_of(RESULT, 1), run_of(HOLDING, 1, 2, 3, 6))
    assert peer.resend_request() == (2, 1, 3)
    peer.send(run_of(ANNOUNCEMENT, 3, 4))
    assert peer.resend_request() == (4, 1, 3)
    peer.send(run_of(HOLDING, 4, 5, 6))

    receiver.until(lambda: receiver.frames.count(corporate_batch(HOLDING, 6)) == 2)
    receiver.clock.advance(60)
    receiver.turn()
    assert not is_readable(peer.link)
    assert metric("nsebus_resend_requests_total", source="corporate-v1", reply="1005") == granted + 2


def test_a_late_start_asks_for_the_whole_day(start, nse):
    start()
    peer = nse.accept()
    peer.send(run_of(ANNOUNCEMENT, 40))

    assert peer.login.positions == peer.resend_request() == (0, 0, 0)


def test_a_bad_checksum_is_asked_for_though_no_later_number_shows_it(start, nse):
    start()
    peer = nse.accept()
    peer.send(run_of(ANNOUNCEMENT, 1), damaged(corporate_batch(ANNOUNCEMENT, 2)))

    assert peer.resend_request() == (1, 0, 0)


@pytest.mark.parametrize(
    ("settings", "positions"),
    [({}, (1, 2, 0)), ({"segment_stream": "announcements"}, (2, 1, 0)), ({"checksum": "warn"}, (1, 2, 1))],
)
def test_a_new_login_carries_what_came_before_and_after_the_end_of_feed(start, nse, settings, positions):
    receiver = start(**settings)
    peer = nse.accept()
    peer.send(run_of(ANNOUNCEMENT, 1), corporate_batch(HEARTBEAT, 9, b""), corporate_batch(END, 0, b""))
    peer.send(run_of(RESULT, 1), run_of(SEGMENT, 2), damaged(corporate_batch(HOLDING, 1)))
    receiver.until(lambda: len(receiver.frames) == 7)
    peer.link.close()

    assert nse.accept().login.positions == positions
    assert receiver.status.summary()["end_of_feed"]


def test_positions_survive_a_restart_and_not_a_new_trade_date(start, nse):
    receiver = start()
    nse.accept().send(run_of(ANNOUNCEMENT, 1, 2, 5))
    receiver.until(lambda: len(receiver.frames) == 4)
    receiver.stop()

    receiver = start()
    assert nse.accept().login.positions == (2, 0, 0)
    receiver.until(lambda: len(receiver.frames) == 5)
    receiver.clock.set(MONDAY, time(8, 1))

    assert nse.accept().login.positions == (0, 0, 0)


def test_what_a_full_disk_lost_is_counted_and_asked_for_once_there_is_room(start, nse, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def drops():
        return metric("nsebus_spool_drops_total", source="corporate-v1")

    before, receiver, peer = drops(), start(), nse.accept()
    receiver.until(lambda: receiver.frames)
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", refuse)
        patch.setattr(recorder, "HELD_BYTES", 1)
        peer.send(run_of(ANNOUNCEMENT, 1))
        receiver.until(lambda: len(receiver.frames) == 2)
        peer.send(run_of(ANNOUNCEMENT, 2, 3))
        receiver.until(lambda: drops() == before + 2)

    assert receiver.spool.sync()
    assert peer.resend_request() == (1, 0, 0)


def test_a_login_refused_for_its_positions_is_made_again_with_zeros(start, nse):
    start()
    peer = nse.accept()
    peer.send(run_of(ANNOUNCEMENT, 1, 2))
    peer.link.close()

    assert nse.accept(1007).login.positions == (2, 0, 0)
    assert nse.accept().login.positions == (0, 0, 0)


def test_1007_asks_again_with_zeros_and_1006_logs_in_again(start, nse):
    start()
    peer = nse.accept()
    peer.send(run_of(ANNOUNCEMENT, 1, 3))

    assert peer.resend_request(1007) == (1, 0, 0)
    assert peer.resend_request(1006) == (0, 0, 0)
    assert nse.accept().login.user == "VENDOR1"
