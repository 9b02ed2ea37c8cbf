import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from itertools import islice

import pytest

from chaos.rig.network import KafkaProxy
from nsebus.base.settings import parse_settings
from nsebus.client import SetupError, subscribe
from tests.support.processes import environment_for, wait_until
from tests.support.records import NAMES, expire, publish, quotes, send, transaction

# It dies in the middle of a record, after a commit has fallen due.
DOOMED = """
import os, sys, time
from nsebus.client import subscribe

for count, quote in enumerate(subscribe("fo.quote", group=sys.argv[1], start="start")):
    if count == 20:
        time.sleep(1.1)
    if count == 21:
        os.kill(os.getpid(), 9)
    print(quote.sequence, flush=True)
"""


def member(bus, topic="fo.quote", **options):
    return subscribe(topic, settings=bus.settings, group=bus.topic("desk"), **options)


def rest(bus, **options):
    with member(bus, end="end", **options) as subscription:
        return [record.sequence for record in subscription]


def test_a_killed_subscriber_resumes_with_the_record_that_it_was_working_on(bus):
    publish(bus, "fo.quote", quotes(60))
    environment = os.environ | environment_for(bus.settings)
    died = subprocess.run(
        [sys.executable, "-c", DOOMED, bus.topic("desk")], env=environment, capture_output=True
    )
    before = [int(line) for line in died.stdout.split()]
    assert (died.returncode, len(before)) == (-9, 21), died.stderr
    assert sorted(before + rest(bus)) == [*range(1, 61)]
    assert rest(bus) == []


def test_only_what_is_finished_with_is_committed(bus):
    publish(bus, "fo.quote", quotes(10, instrument=NAMES[0]))
    with pytest.raises(ZeroDivisionError), member(bus, start="start") as subscription:
        for quote in subscription:
            1 / (quote.sequence - 3)
    with member(bus) as subscription:
        assert next(subscription).sequence == 3
        subscription.commit()
    with member(bus, auto_commit=False) as subscription:
        assert [quote.sequence for quote in islice(subscription, 2)] == [4, 5]
        subscription.commit()
        assert [quote.sequence for quote in islice(subscription, 3)] == [6, 7, 8]
    assert rest(bus, instruments=NAMES[:1]) == [6, 7, 8, 9, 10]


def test_a_new_groups_end_stays_where_it_was_and_an_expired_place_is_never_skipped(bus):
    topic = "fo.market-status"
    publish(bus, topic, [{"sequence": 1}])
    member(bus, topic).close()
    publish(bus, topic, [{"sequence": n} for n in (2, 3, 4)])
    with member(bus, topic) as subscription:
        assert next(subscription).sequence == 2
    expire(bus, topic, 3)
    with pytest.raises(SetupError, match="keeps offsets 3 to 4"), member(bus, topic) as subscription:
        next(subscription)


@pytest.mark.parametrize("count", [3, 1001])  # the second fills a batch exactly
def test_a_group_that_had_read_everything_has_missed_nothing_when_that_expires(bus, count):
    topic = "fo.market-status"
    with transaction(bus) as producer:
        send(bus, producer, topic, [{"sequence": n} for n in range(count)])
    with member(bus, topic, start="start") as subscription:
        assert len(list(islice(subscription, count))) == count
        subscription.commit()
    expire(bus, topic, count + 1)
    publish(bus, topic, [{"sequence": 5000}])
    with member(bus, topic) as subscription:
        assert next(subscription).sequence == 5000


def test_members_share_the_partitions(bus):
    with member(bus, start="start") as first, member(bus, start="start") as second:
        shares = {first: [], second: []}

        def polled():
            for subscription, share in shares.items():
                share += [quote.sequence for quote in iter(lambda s=subscription: s.poll(0.02), None)]
            return [*shares[first], *shares[second]]

        wait_until(lambda: not polled() and first.positions and second.positions)
        publish(bus, "fo.quote", [quote | {"instrument": f"N{quote['sequence']}"} for quote in quotes(60)])
        wait_until(lambda: len(polled()) >= 60)
    assert sorted(polled()) == [*range(1, 61)]
    assert all(shares.values())


def test_a_commit_in_an_outage_is_made_when_kafka_is_back(bus, kafka):
    publish(bus, "fo.quote", quotes(10, instrument=NAMES[0]))
    with closing(KafkaProxy(kafka.split(","))) as link:
        through = {"bootstrap_servers": link.servers, "options": {"session.timeout.ms": 6000}}
        settings = parse_settings({"prefix": bus.settings.prefix, "kafka": through})
        options = {"settings": settings, "group": bus.topic("desk"), "auto_commit": False}
        with subscribe("fo.quote", start="start", **options) as subscription:
            assert len(list(islice(subscription, 10))) == 10
            # librdkafka gives up after six seconds, or else waits for the outage's end.
            with ThreadPoolExecutor() as pool, link.cut():
                committed = pool.submit(subscription.commit)
                wait([committed], 10)
            committed.result()
            publish(bus, "fo.quote", quotes(1, 11, instrument=NAMES[0]))
            next(iter(subscription))
    assert rest(bus) == [11]
