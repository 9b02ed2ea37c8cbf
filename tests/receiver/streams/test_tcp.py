from datetime import time

import pytest

from nsebus.base.errors import SetupError
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.feeds import fo
from nsebus.runtime.ports import free_port
from tests.receiver.support import FRIDAY, HEARTBEAT, MONDAY, Clock, corporate_batch, fo_batch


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


@pytest.mark.parametrize(
    ("outcome", "text"), [(1002, "No such pair"), (1004, "Malformed"), (1008, "User account is locked")]
)
def test_a_refused_login_is_not_tried_again_until_the_password_changes(
    start, nse, home, monkeypatch, outcome, text
):
    first = start()
    nse.accept(outcome, f"{text}\n\x1b: SESAME7")
    assert isinstance(first.failure, SetupError)
    assert f'saying "{text} : ***"' in str(first.failure)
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


def test_an_unknown_refusal_is_tried_three_times_in_all_across_restarts(start, nse, home):
    first = start()
    nse.accept(1042, "Try later")
    first.until(lambda: '(1042 "Try later"); tries left: 2' in first.problem)
    first.turn()
    assert not nse.has_caller
    first.stop()

    second = start(retry_seconds=0.01)
    for _ in range(2):
        nse.accept(1042, "Try later")
    assert "settle that with NSE" in str(second.failure)
    assert not nse.has_caller
    second.stop()

    next(home.rglob("refused.json")).unlink()
    third = start()
    nse.accept()
    third.until(lambda: third.status.address)


def test_a_login_that_works_forgives_the_unknown_refusals_before_it(start, nse):
    receiver = start(retry_seconds=0.01)
    for _ in range(2):
        nse.accept(1042)
        nse.accept(1042)
        nse.accept().link.close()
    nse.accept().send(fo_batch(1))
    receiver.until(lambda: fo_batch(1) in receiver.frames)


def test_a_refusal_with_a_wider_text_is_understood_and_a_numbered_fr_is_no_reply(start, nse):
    receiver = start()
    price = BIG_ENDIAN.pack_message(fo.LOGIN_REPLY_CODE, 7, (1000).to_bytes(4) + bytes(65))
    refusal = BIG_ENDIAN.pack_message(fo.LOGIN_REPLY_CODE, 0, (1002).to_bytes(4) + b"Who?".ljust(100))
    nse.accept(None).send(BIG_ENDIAN.pack_batch([price, refusal]))
    assert 'saying "Who?"' in str(receiver.failure)


def test_a_server_that_hangs_up_after_the_end_is_left_alone_until_the_next_trade_date(start, nse):
    receiver = start()
    peer = nse.accept()
    peer.send(fo_batch(1), fo_batch(2, code="FE"))
    peer.link.close()
    receiver.until(lambda: "after the end of the feed; connecting again in 60 s" in receiver.problem)
    receiver.turn(4)
    assert not nse.has_caller

    receiver.clock.set(MONDAY, time(4))
    nse.accept()


@pytest.mark.parametrize("feed", ["fo", "corporate-v1"])
def test_the_wait_after_the_end_doubles_until_there_is_data_again(rig, server, feed):
    nse = server(feed)
    receiver = rig(feed, addresses=[nse.address], user="VENDOR1", retry_seconds=0.01)
    end, beat, data = {
        "fo": (fo_batch(2, code="FE"), HEARTBEAT, fo_batch(1)),
        "corporate-v1": (
            corporate_batch(1014, 0, b""),
            corporate_batch(1015, 1, b""),
            corporate_batch(1005, 1),
        ),
    }[feed]
    peer = nse.accept(None)
    for batch, said in ((end, "in 0.04 s"), (beat, "in 0.08 s"), (data, "again")):
        peer.reply(1000)
        peer.send(batch)
        peer.link.close()
        peer = nse.accept(None)
        assert receiver.problem.endswith(said)
