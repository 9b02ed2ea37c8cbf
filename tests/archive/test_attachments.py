"""An announcement's file is read from Kafka, then from the archive, and is never given damaged."""

import hashlib
import random
from pathlib import Path
from types import SimpleNamespace

import pytest
from confluent_kafka import OFFSET_END, TopicPartition

from nsebus.base.errors import IncompleteError, SetupError
from nsebus.client import attachment
from nsebus.reader.attachments import AttachedFile, chunks_of
from nsebus.receiver.notices import attachment_publisher
from tests.support.feeds import DAY, TS_RECV

LARGE = random.Random(0).randbytes(1_200_000)


def announce(bus, sequence, name, content):
    record = {
        "source": "news",
        "trade_date": DAY,
        "sequence": sequence,
        "ts_recv": TS_RECV,
        "symbol": "TCS",
        "attachment": name,
        "receiver": "a",
        "state": "MISSING" if content is None else "FETCHED",
        "sha256": hashlib.sha256(content or b"").hexdigest(),
    }
    attachment_publisher(bus)(record, content)
    return SimpleNamespace(**record)


def test_it_outlives_kafka_until_it_is_pruned(make_bus, nsebus, tmp_path):
    location = tmp_path / "archive"
    bus = make_bus(archive={"location": str(location)})
    topic = bus.topic("internal.attachments")
    producer = bus.producer()
    key, value = next(chunks_of(AttachedFile("news", DAY, LARGE[::-1])))  # its sender died here
    producer.produce(topic, value, key)
    producer.produce(topic, b"stray", b"\xff")
    producer.flush()
    contents = [LARGE, b"under the same name", b""]
    told = [announce(bus, number, "a.pdf", content) for number, content in enumerate(contents, 1)]

    assert [attachment(each, settings=bus.settings) for each in told] == contents
    with pytest.raises(SetupError, match=r"no attachment 'never\.pdf'"):
        attachment(announce(bus, 4, "never.pdf", None), settings=bus.settings)

    assert "attached files of news on 2024-11-11: 3" in nsebus.run("archive", bus=bus).stdout
    for deleted in bus.admin.delete_records([TopicPartition(topic, 0, OFFSET_END)]).values():
        deleted.result()
    assert attachment(told[0], settings=bus.settings) == LARGE
    assert attachment(told[1], archive=location) == contents[1]

    next(location.rglob(told[0].sha256)).write_bytes(LARGE[:-1])
    with pytest.raises(IncompleteError, match="in neither Kafka nor the archive"):
        attachment(told[0], settings=bus.settings)

    nsebus.run("archive", bus=make_bus(prefix=bus.settings.prefix, archive=pruning(location)))
    assert not list(location.rglob(told[1].sha256))


def pruning(location: Path):
    return {"location": str(location), "keep_days": {"attachment": 1}}
