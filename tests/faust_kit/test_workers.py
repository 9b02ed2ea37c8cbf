"""Real workers on a real broker: the manual's program and the two examples."""

import datetime as dt
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager
from decimal import Decimal
from pathlib import Path

import psutil
from confluent_kafka import TopicPartition
from confluent_kafka.admin import ConfigResource

from nsebus.base.clock import IST
from nsebus.base.naming import partition_of
from nsebus.bus.reading import kept_ranges, partitions_of, read_topic
from nsebus.client import subscribe
from tests.support.processes import environment_for, wait_until
from tests.support.records import DAY, NAMES, publish, quotes, send, transaction

ROOT = Path(__file__).parents[2]
MOVES = re.search(r"```python\n(.*?)```", (ROOT / "docs/own-streams.md").read_text(), re.DOTALL)[1]
TRADED = {"market_type": "N", "total_quantity": 1, "close_price": Decimal(1)}


@contextmanager
def worker(bus, program):
    log = Path(f"{Path(program).stem}.log")
    with log.open("wb") as file:
        environment = os.environ | environment_for(bus.settings)
        process = subprocess.Popen(
            [sys.executable, program, "worker"], env=environment, stdout=file, stderr=file
        )
    process.log = log
    try:
        yield process
    finally:
        process.kill()
        process.wait()
        print(log.read_text()[-5000:])


def sent(bus, topic, count, process):
    """The topic's records, once there are that many."""

    def enough():
        assert process.poll() is None
        if topic in bus.partition_counts():
            with subscribe(topic, settings=bus.settings, end="end") as records:
                return len(found := list(records)) >= count and found

    return wait_until(enough, 180)


def lag(bus, group, topic):
    ends = kept_ranges(bus, partitions_of(bus, bus.topic(topic)))
    with closing(bus.consumer({"group.id": bus.topic(group)})) as consumer:
        stored = consumer.committed([TopicPartition(*at) for at in ends], timeout=60)
    return sum(ends[at.topic, at.partition].stop - max(0, at.offset) for at in stored)


def test_the_manuals_program_gets_each_committed_quote_once_across_a_clean_stop(bus):
    Path("moves.py").write_text(MOVES)
    for first in range(1, 41):  # Faust's own consumer would need two minutes to commit past these markers
        with transaction(bus, aborted=first == 2) as producer:
            send(bus, producer, "fo.quote", quotes(1, first, instrument=NAMES[0], **TRADED))
            if first == 3:
                for junk in (b"junk", b"\0\0\0\x7f\x7fjunk", None):
                    producer.produce(bus.topic("fo.quote"), junk, partition=partition_of(NAMES[0], 3))
    publish(bus, "fo.quote", quotes(1, 900, source="withdrawn", instrument=NAMES[0], **TRADED))
    publish(bus, "retractions", [{"source": "withdrawn", "trade_date": DAY, "raw_offset": 5}])
    with transaction(bus) as producer:
        send(bus, producer, "fo.quote", quotes(1, 41, instrument=NAMES[0], **TRADED))

    with worker(bus, "moves.py") as first:
        sent(bus, "alerts.move", 40, first)
        assert not [each for each in psutil.Process(first.pid).net_connections() if each.status == "LISTEN"]
        first.terminate()
        assert first.wait(120) == 0
    assert lag(bus, "moves", "fo.quote") == 0
    assert "Warning" not in first.log.read_text()
    assert first.log.read_text().count("passed over a stray record") == 2

    publish(bus, "fo.quote", quotes(1, 42, instrument=NAMES[0], **TRADED))
    Path("moves.py").write_text(MOVES.replace("| None\n", "| None\n    note: str | None = 'new'\n"))
    with worker(bus, "moves.py") as second:
        moves = sent(bus, "alerts.move", 41, second)
    assert [(move.change + 1) * 20 for move in moves] == [1, *range(3, 43)]
    assert [move.note for move in moves] == [None] * 40 + ["new"]
    partitions = {message.partition() for message in read_topic(bus, bus.topic("alerts.move"))}
    assert partitions == {partition_of(NAMES[0], 3)}


def test_a_worker_that_cannot_keep_its_results_stops_without_committing(make_bus):
    """Kafka refuses one's record, one's table has the wrong number of partitions, and three raise."""
    bus = make_bus(partitions=1)
    publish(bus, "fo.quote", quotes(1, instrument="X" * 2000, **TRADED))
    small = bus.settings.kafka.model_copy(update={"topic_config": {"max.message.bytes": 1000}})
    bus.settings = bus.settings.model_copy(update={"kafka": small})
    Path("moves.py").write_text(MOVES)
    counting = MOVES.replace('App("moves")', 'App("counts")\ncounts = app.Table("counts", partitions=2)')
    Path("counts.py").write_text(counting.replace("change = ", "change = counts['any'] = 1  # "))
    Path("raises.py").write_text(MOVES.replace('"moves"', '"raises"').replace("change = ", "1 / 0  # "))
    grouping = MOVES.replace("in quotes:", "in quotes.group_by(lambda _: [][0], name='none'):")
    Path("groups.py").write_text(grouping.replace('"moves"', '"groups"'))
    head = MOVES.partition("    async for")[0].replace('"moves"', '"tidies", broker_commit_interval=0.1')
    loop = "try:\n        async for _ in quotes: {}[0]\n    finally: await asyncio.sleep(3)"
    Path("tidies.py").write_text(f"import asyncio\n{head}    {loop}\n\napp.main()")
    faults = {
        "tidies": "KeyError",
        "moves": "MessageSizeTooLarge",
        "counts": "PartitionsMismatch",
        "raises": "1 / 0",
        "groups": "IndexError",
    }
    with ExitStack() as stack:
        workers = {name: stack.enter_context(worker(bus, f"{name}.py")) for name in faults}
        for name, process in workers.items():
            assert process.wait(180) != 0
            assert faults[name] in process.log.read_text()
            assert lag(bus, name, "fo.quote") == 1


def test_records_that_are_withdrawn_while_they_wait_are_left_out_and_expired_ones_are_refused(make_bus):
    bus = make_bus(partitions=1)
    held = "        while not Path('go').exists():\n            await asyncio.sleep(0.05)\n"
    program = MOVES.replace("\n\n\napp.main()", f"\n{held}\napp.main()")
    Path("moves.py").write_text(f"import asyncio\nfrom pathlib import Path\n{program}")
    publish(bus, "fo.quote", quotes(3, 1, source="wrong", **TRADED))
    publish(bus, "fo.quote", quotes(1, 4, **TRADED))
    with worker(bus, "moves.py") as first:
        sent(bus, "alerts.move", 1, first)
        publish(bus, "retractions", [{"source": "wrong", "trade_date": DAY, "raw_offset": 99}])
        time.sleep(1)
        Path("go").touch()
        assert [(move.change + 1) * 20 for move in sent(bus, "alerts.move", 2, first)] == [1, 4]
        wait_until(lambda: not lag(bus, "moves", "fo.quote"))
        first.send_signal(signal.SIGSTOP)
        time.sleep(0.3)  # for the fetch that was under way to be answered
        publish(bus, "fo.quote", quotes(2, 5, **TRADED))
        for deleted in bus.admin.delete_records([TopicPartition(bus.topic("fo.quote"), 0, 5)]).values():
            deleted.result()
        first.send_signal(signal.SIGCONT)
        assert first.wait(120) != 0
    with worker(bus, "moves.py") as second:
        assert second.wait(120) != 0
    assert re.search("IncompleteError: offsets 4 to 4 of .*partial=True", second.log.read_text())
    Path("moves.py").write_text(MOVES.replace('"moves"', '"moves", partial=True'))
    with worker(bus, "moves.py") as third:
        assert [(move.change + 1) * 20 for move in sent(bus, "alerts.move", 3, third)] == [1, 4, 6]


def test_the_vwap_alert_remembers_each_side_when_it_is_killed(bus):
    def trade(volume, price, **fields):
        figures = {"total_quantity": volume, "last_price": Decimal(price), "average_price": Decimal(100)}
        publish(bus, "fo.quote", quotes(1, instrument=NAMES[1], **TRADED | figures | fields))

    for volume, price in enumerate(["100.5", "101", "102", "100", "99"], 1):
        trade(volume, price)
    changelog = bus.topic("vwap-sides-changelog")
    with worker(bus, ROOT / "examples/vwap_alert.py") as first:
        sent(bus, "alerts.vwap", 2, first)
        wait_until(lambda: any(b"below" in message.value() for message in read_topic(bus, changelog)))
    trade(2, "101")  # as a repeat would be
    trade(6, "98")
    trade(7, "105", late=True)
    trade(1, "97", trade_date=DAY + dt.timedelta(days=1))
    with worker(bus, ROOT / "examples/vwap_alert.py") as second:
        alerts = sent(bus, "alerts.vwap", 3, second)

    assert [(alert.side, alert.price) for alert in alerts] == [("above", 101), ("below", 99), ("below", 97)]
    resource = ConfigResource("topic", changelog)
    config = bus.admin.describe_configs([resource])[resource].result()
    assert (config["cleanup.policy"].value, config["retention.bytes"].is_default) == ("compact", False)


def test_the_greeks_come_from_a_chain_that_is_spread_over_the_partitions(bus):
    # At the money, a year from expiry and at 20%, Black-76 gives both legs 100 * (2 N(0.1) - 1).
    option = {"symbol": "ABC", "strike_price": Decimal(100), "last_price": Decimal("7.9656"), **TRADED}
    option |= {
        "expiry_date": dt.date(2025, 11, 11),
        "ts_event": dt.datetime(2024, 11, 11, 15, 30, tzinfo=IST),
    }
    legs = {"ABC11NOV25100CE": "CE", "ABC11NOV25100PE": "PE"}
    assert len({partition_of(name, 3) for name in legs}) == 2
    publish(bus, "fo.quote", [*quotes(1, instrument="ABC11NOV25100PE", option_type="PE", **option)])
    with worker(bus, ROOT / "examples/greeks.py") as process:
        repartitioned = f"greeks-price_options-{bus.topic('fo.quote')}-symbol-repartition"
        wait_until(lambda: repartitioned in bus.partition_counts(), 180)
        wait_until(lambda: [*read_topic(bus, bus.topic(repartitioned))], 180)
        publish(bus, "fo.quote", [*quotes(1, instrument="ABC11NOV25100CE", option_type="CE", **option)])
        (call,) = sent(bus, "options.greeks", 1, process)
    assert (call.instrument, call.forward, round(call.iv_pct, 2), round(call.delta, 4)) == (
        "ABC11NOV25100CE",
        100,
        20,
        0.5398,
    )
