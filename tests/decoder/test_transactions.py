import threading
from contextlib import closing

import pytest
from confluent_kafka import KafkaException, Producer

from nsebus.bus.reading import read_topic
from nsebus.decoder.membership import Membership
from nsebus.decoder.transactions import Transactions
from tests.support.processes import wait_until


def test_a_client_that_hangs_in_a_commit_is_replaced_and_its_records_are_aborted(bus, monkeypatch):
    released = threading.Event()

    class Hanging(Producer):
        def send_offsets_to_transaction(self, *_):
            self.flush()
            released.wait()

    topic, transactions = bus.topic("gap"), Transactions(bus)
    with closing(Membership(bus)) as membership:
        claim = wait_until(lambda: membership.poll(0.1) or membership.claim)
        fence = membership.markers(claim), claim.group_metadata
        with monkeypatch.context() as patch, pytest.raises(KafkaException, match="hung"):
            patch.setattr("nsebus.bus.cluster.Producer", Hanging)
            patch.setattr("nsebus.decoder.transactions._HUNG_SECONDS", 0.5)
            transactions.commit([(topic, b"first try", b"fo", 0)], *fence)
            transactions.wait()
        transactions.commit([(topic, b"second try", b"fo", 0)], *fence)
        transactions.wait()
    released.set()
    assert [message.value() for message in read_topic(bus, topic)] == [b"second try"]


def test_a_former_owner_cannot_commit_and_nothing_follows_a_failed_commit(bus):
    topic, transactions = bus.topic("gap"), Transactions(bus)
    with closing(Membership(bus)) as former:
        claim = wait_until(lambda: former.poll(0.1) or former.claim)
        fence = former.markers(claim), claim.group_metadata
        transactions.commit([(topic, b"in time", b"fo", 0)], *fence)
        transactions.wait()
        with closing(Membership(bus)) as newcomer:
            wait_until(lambda: former.poll(0.1) or newcomer.poll(0.1) or newcomer.claim)
            transactions.commit([(topic, b"too late", b"fo", 0)], *fence)
            renewed = wait_until(lambda: former.poll(0.1) or former.claim)
            # Its fence is good, but it would follow records that were never committed.
            with pytest.raises(KafkaException, match=r"ILLEGAL_GENERATION|UNKNOWN_MEMBER_ID"):
                transactions.commit(
                    [(topic, b"after", b"fo", 0)], former.markers(renewed), renewed.group_metadata
                )
    assert [message.value() for message in read_topic(bus, topic)] == [b"in time"]
