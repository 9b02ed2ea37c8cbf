from datetime import time

import pytest

from nsebus.base.errors import SetupError
from nsebus.base.ports import free_port
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.feeds import fo
from tests.receiver.support import FRIDAY, HEARTBEAT, MONDAY, Clock, fo_batch


@pytest.fixture
def nse(server):
    return server()


@pytest.fixture
def start(rig, nse):
    return lambda **source: rig("fo", **{"addresses": [nse.address], "user": "VENDOR1"} | source)


def test_batches_are_spooled_whole_however_the_reads_fall(start, nse):
    receiver = start()
    peer = nse.accept()
    batches = [fo_batch(1, 2), fo_batch(3), HEARTBEAT, fo_batch(4)]
    stream = b"".join(batches)
    for piece in (stream[:2], stream[2:9], stream[9:-3], stream[-3:]):
        peer.send(piece)
        receiver.turn(1)

    receiver.until(lambda: receiver.frames[1:] == batches)
    assert peer.login[:4] == ("VENDOR1", "Sesame7", "", "")
    assert {raw.receipt[:2] for raw in receiver.raws} == {("fo", FRIDAY)}


def test_data_that_comes_with_the_login_reply_is_kept(start, nse):
    receiver = start()
    peer = nse.accept(None)
    reply = BIG_ENDIAN.pack_message(fo.LOGIN_REPLY_CODE, 0, (1000).to_bytes(4) + bytes(50))
    stream = [HEARTBEAT, BIG_ENDIAN.pack_batch([reply]), fo_batch(1)]
    peer.send(*stream)

    receiver.until(lambda: receiver.frames == stream)


def test_a_reply_that_quotes_the_password_is_not_spooled(start, nse):
    receiver = start()
    nse.accept(text="welcome VENDOR1/Sesame7").send(fo_batch(1))

    assert receiver.until(lambda: receiver.frames) == [fo_batch(1)]


@pytest.mark.parametrize("junk", [fo_batch(2)[:-4], b"\x07 is no flag"], ids=["cut", "unframed"])
def test_what_is_no_batch_is_spooled_as_it_is_and_the_feed_goes_on(start, nse, junk):
    receiver = start()
    peer = nse.accept()
    peer.send(fo_batch(1), junk)
    if junk[0] == 1:
        peer.link.close()
    nse.accept().send(fo_batch(3))

    receiver.until(lambda: len(receiver.frames) == 5)
    assert [receiver.frames[place] for place in (1, 2, 4)] == [fo_batch(1), junk, fo_batch(3)]


def test_it_fails_over_past_a_dead_address_a_mute_one_and_an_odd_reply(start, server, nse):
    mute, odd = server(), server()
    addresses = [f"127.0.0.1:{free_port()}", mute.address, odd.address, nse.address]
    receiver = start(addresses=addresses, timeout_seconds=1)
    odd.accept(1099)
    nse.accept()

    receiver.until(lambda: receiver.status.address == nse.address)
    assert not receiver.problem


def test_silence_within_the_hours_is_an_alarm_and_ends_the_connection(start, nse):
    receiver = start()
    nse.accept()
    receiver.until(lambda: receiver.frames)
    assert not receiver.status.is_silent

    receiver.clock.advance(11)
    peer = nse.accept(None)

    assert receiver.status.is_silent
    assert "no data or heartbeat for 10 s" in receiver.problem
    peer.reply(1000)
    peer.send(HEARTBEAT)
    receiver.until(lambda: not receiver.status.is_silent)


@pytest.mark.parametrize(
    ("clock", "settings"), [(time(20), None), (time(10), {"calendar": {"holidays": [FRIDAY]}})]
)
def test_silence_outside_the_hours_is_left_alone(start, nse, clock, settings):
    receiver = start(clock=Clock(FRIDAY, clock), settings=settings)
    nse.accept()
    receiver.until(lambda: receiver.frames)
    receiver.clock.advance(600)
    receiver.turn()

    assert receiver.status.address
    assert not receiver.status.is_silent


def test_heartbeats_that_stop_before_the_open_end_the_connection_without_an_alarm(start, nse):
    receiver = start(clock=Clock(FRIDAY, time(7)))
    nse.accept().send(HEARTBEAT)
    receiver.until(lambda: receiver.status.last_heartbeat)
    receiver.clock.advance(11)

    nse.accept()
    assert not receiver.status.is_silent


def test_the_end_of_feed_holds_until_the_next_trade_date(start, nse):
    receiver = start()
    peer = nse.accept()
    messages = [
        BIG_ENDIAN.pack_message(fo.code("FS"), 1, b"x" * 90),
        BIG_ENDIAN.pack_message(fo.code("FE"), 2),
    ]
    peer.send(BIG_ENDIAN.pack_batch(messages, compress=False))
    receiver.until(lambda: receiver.status.summary()["end_of_feed"])
    receiver.clock.advance(600)
    receiver.turn()
    assert receiver.status.address
    assert not receiver.status.is_silent

    receiver.clock.set(MONDAY, time(8))
    nse.accept().send(fo_batch(1))

    receiver.until(lambda: receiver.frames[-1] == fo_batch(1))
    assert receiver.raws[-1].receipt.trade_date == MONDAY
    assert not receiver.status.summary()["end_of_feed"]


@pytest.mark.parametrize("outcome", [1002, 1004])
def test_a_refused_login_is_not_tried_again_until_the_password_changes(
    start, nse, home, monkeypatch, outcome
):
    first = start()
    nse.accept(outcome)
    assert isinstance(first.failure, SetupError)
    first.stop()

    second = start()
    assert f"earlier refused the login of fo ({outcome}" in str(second.failure)
    assert not nse.has_caller
    second.stop()
    assert not any(b"Sesame7" in path.read_bytes() for path in home.rglob("*") if path.is_file())

    monkeypatch.setenv("NSEBUS_PASSWORD_FO", "Other12")
    start()
    assert nse.accept().login.password == "Other12"


@pytest.mark.parametrize(("user", "password"), [("VENDOR1", "far2long4NSE"), ("VENDOR12345", "Sesame7")])
def test_credentials_that_would_be_cut_short_spend_no_login(start, nse, monkeypatch, user, password):
    monkeypatch.setenv("NSEBUS_PASSWORD_FO", password)
    with pytest.raises(SetupError, match="characters"):
        start(user=user)
    assert not nse.has_caller
