"""The real command, on the real broker."""

import json
import os
import re
import resource
import urllib.request
import uuid
from pathlib import Path
from types import SimpleNamespace

import pytest
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from nsebus.client import attachment
from nsebus.codec.encoding import encode
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.core.provision import ensure_raw_topic
from nsebus.feeds.corporate import ANNOUNCEMENT
from nsebus.receiver.status import ReceiverStatus
from nsebus.receiver.streams.inspector import inspector_for
from nsebus.runtime.ports import free_port
from nsebus.runtime.updates import VARIABLE, write_update
from tests.receiver.support import (
    FRIDAY,
    HEARTBEAT,
    Clock,
    Rig,
    corporate_batch,
    fo_batch,
    multicast,
    packed,
    published,
    put,
)
from tests.support.processes import committed, wait_until


class Source:
    """An FO source with a name of its own, and no raw topic yet."""

    def __init__(self, topics, nse, nsebus):
        self.name, self.nse, self._nsebus = f"fo{uuid.uuid4().hex[:6]}", nse, nsebus
        source = {"feed": "fo", "addresses": [nse.address], "user": "VENDOR1", "password_env": "PASSWORD"}
        self._data = topics | {"sources": {self.name: source}}
        self.bus = Bus(parse_settings(self._data))

    def tolerate_silence(self):
        self._data["sources"][self.name]["silence_seconds"] = 600

    def start(self, **changes):
        bus = Bus(parse_settings(self._data | changes))
        return self._nsebus.start("receive", self.name, bus=bus, env={"PASSWORD": "Sesame7"})

    def raws(self):
        return published(self.bus, self.name) if self.name in self.bus.sources() else []

    def data(self):
        """Without the replies to logins."""
        return [raw.data for raw in self.raws() if raw.data[5:7] != b"FR"]

    def status(self):
        return next((s for s in reversed(committed(self.bus, "status")) if s["source"] == self.name), {})


@pytest.fixture
def source(topics, server, nsebus):
    return Source(topics, server(), nsebus)


def fetch(process, path):
    root = wait_until(lambda: re.search(r"http://[\d.:]+", process.log.read_text()))[0]
    try:
        return urllib.request.urlopen(root + path).read().decode()
    except urllib.error.HTTPError as error:
        return error.read().decode()


def gauge(process, name):
    found = re.search(rf"^{name}{{.*}} (.*)", fetch(process, "/metrics"), re.MULTILINE)
    return float(found[1]) if found else 0


def test_a_feed_reaches_its_raw_topic_and_sigterm_leaves_nothing_behind(source, home):
    process = source.start()
    batches = [*map(fo_batch, range(1, 2000)), HEARTBEAT]
    source.nse.accept().send(*batches)

    wait_until(lambda: source.data() == batches)
    status = wait_until(lambda: source.status().get("last_heartbeat") and source.status())
    assert (status["connected"], status["address"], status["problem"]) == (True, source.nse.address, None)
    assert {raw.receipt.origin for raw in source.raws()} == {status["receiver"]}
    assert fetch(process, "/health") == "ok\n"
    assert gauge(process, "nsebus_received_total") == 2001
    process.terminate()
    assert process.wait(60) == 0
    wait_until(lambda: source.status()["problem"] == "stopped")
    assert not list(home.rglob("*.spool"))
    assert "Sesame7" not in process.log.read_text()


def test_what_is_spooled_with_no_broker_survives_sigkill(source):
    nowhere = {"bootstrap_servers": f"127.0.0.1:{free_port()}", "timeout_seconds": 0.5}
    process = source.start(kafka=nowhere)
    source.nse.accept().send(fo_batch(1), fo_batch(2))
    wait_until(lambda: gauge(process, "nsebus_received_total") == 3)
    wait_until(lambda: "no Kafka broker answers" in process.log.read_text())
    wait_until(lambda: gauge(process, "nsebus_spool_bytes") > len(fo_batch(1)) * 2)
    wait_until(lambda: fetch(process, "/health") == "ok\n")  # it says "starting" until its first round
    process.kill()
    process.wait()

    source.start()
    source.nse.accept().send(fo_batch(3))

    wait_until(lambda: source.data() == [fo_batch(1), fo_batch(2), fo_batch(3)])
    assert len({raw.receipt.origin for raw in source.raws()}) == 1


def test_two_receivers_need_a_spool_each_and_are_told_apart(source, tmp_path):
    source.tolerate_silence()  # or the first would connect again, and take the second's turn
    source.start()
    source.nse.accept().send(fo_batch(1))
    rival = source.start()
    assert rival.wait(60) == 2
    assert "another receiver is using" in rival.log.read_text()

    source.start(spool={"folder": tmp_path / "second"})
    source.nse.accept().send(fo_batch(1))

    wait_until(lambda: len({raw.receipt.origin for raw in source.raws()}) == 2)


def test_a_record_that_the_broker_refuses_is_kept_until_it_is_taken(source):
    def limit_records(size):
        entry = ConfigEntry("max.message.bytes", str(size), incremental_operation=AlterConfigOpType.SET)
        topic = ConfigResource("topic", source.bus.raw_topic(source.name), incremental_configs=[entry])
        source.bus.admin.incremental_alter_configs([topic])[topic].result()
        wait_until(
            lambda: (
                source.bus.admin.describe_configs([topic])[topic].result()[entry.name].value == entry.value
            )
        )

    ensure_raw_topic(source.bus, source.name, "fo")
    limit_records(1000)
    # One record a request, so that the small ones could pass the large one.
    process = source.start(
        kafka={"bootstrap_servers": source.bus.servers, "options": {"batch.num.messages": 1}}
    )
    batches = [fo_batch(1), BIG_ENDIAN.pack_batch([os.urandom(5000)], compress=False), fo_batch(3)]
    source.nse.accept().send(*batches)
    wait_until(lambda: "Kafka takes no records" in process.log.read_text())

    limit_records(1 << 20)

    wait_until(lambda: list(dict.fromkeys(source.data())) == batches)


def test_a_full_disk_is_reported_loses_nothing_and_passes(source):
    process = source.start()
    peer = source.nse.accept()
    wait_until(source.raws)
    unlimited = resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    peer.send(fo_batch(1))

    wait_until(lambda: "disk is full" in (source.status().get("problem") or ""))
    assert gauge(process, "nsebus_spool_full") == 1
    wait_until(lambda: source.data() == [fo_batch(1)])

    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, unlimited)
    peer.send(fo_batch(2))

    wait_until(lambda: source.status()["problem"] is None)
    wait_until(lambda: source.data() == [fo_batch(1), fo_batch(2)])


def test_a_wrong_password_ends_it_with_one_line(source):
    process = source.start()
    source.nse.accept(1002)

    assert process.wait(60) == 2
    *logs, last = process.log.read_text().splitlines()
    assert all(json.loads(line)["level"] == "info" for line in logs)
    assert "wrong user or password" in last
    assert "correct its user or password" in last
    wait_until(lambda: "refused the login" in (source.status().get("problem") or ""))


def test_attachments_and_their_announcements_reach_kafka(topics, nsebus, sftp, tmp_path):
    put(tmp_path / "nse/results.txt", b"profit")
    group = f"239.255.42.7:{free_port()}"
    attachments = sftp.settings(sftp.serve(tmp_path / "nse")) | {"settle_seconds": 0.05}
    source = {"feed": "corporate-v2", "addresses": [group], "interface": "lo", "attachments": attachments}
    bus = Bus(parse_settings(topics | {"sources": {"news": source}}))
    process = nsebus.start("receive", "news", bus=bus)
    wait_until(lambda: gauge(process, "nsebus_connected"))

    datagram = corporate_batch(7, 1, encode(ANNOUNCEMENT, {"symbol": "TCS", "attachment": "results.txt"}))
    multicast(group, datagram)

    (told,) = wait_until(lambda: committed(bus, "attachment"))
    assert (told["source"], told["symbol"], Path(told["path"]).read_bytes()) == ("news", "TCS", b"profit")
    assert attachment(SimpleNamespace(**told), settings=bus.settings) == b"profit"
    (raw,) = wait_until(lambda: "news" in bus.sources() and published(bus, "news"))
    assert (raw.data, raw.receipt.origin) == (datagram, told["receiver"])
    assert all(json.loads(line)["level"] == "info" for line in process.log.read_text().splitlines())


def test_a_source_with_no_address_says_what_to_set(nsebus):
    done = nsebus.run("receive", "fo")

    assert done.returncode == 2
    assert done.stderr == "nsebus: fo has nowhere to receive from; set sources.fo.addresses\n"


def test_it_tells_of_a_cut_spool_and_takes_up_a_holiday_without_a_restart(topics, nsebus, tmp_path, home):
    name, updates = f"cm{uuid.uuid4().hex[:6]}", tmp_path / "updates.json"
    put(tmp_path / "inbox/1.mkt.gz", packed(b"one"))
    source = {"feed": "snapshot", "folder": tmp_path / "inbox", "poll_seconds": 0.05}
    data = topics | {"sources": {name: source}}
    bus = Bus(parse_settings(data))
    cut_off = Rig(bus.settings, name)
    cut_off.until(lambda: cut_off.names)
    cut_off.stop()
    (segment,) = (home / "spool" / name).glob("*.spool")
    os.truncate(segment, segment.stat().st_size - 5)

    def status():
        return next((s for s in reversed(committed(bus, "status")) if s["source"] == name), {})

    process = nsebus.start("receive", name, bus=bus, env={VARIABLE: str(updates)})
    wait_until(lambda: "cut or damaged" in (status().get("problem") or ""))
    assert [raw.data for raw in wait_until(lambda: name in bus.sources() and published(bus, name))] == [
        packed(b"one")
    ]

    write_update(updates, parse_settings(data | {"calendar": {"holidays": [FRIDAY]}}))
    wait_until(lambda: "took up changed settings" in process.log.read_text())


def test_a_holiday_ends_the_alarm_and_a_code_number_is_followed_at_once():
    def settings(holidays=(), **source):
        return parse_settings({"sources": {"corporate-v2": source}, "calendar": {"holidays": holidays}})

    clock = Clock()
    status = ReceiverStatus(settings(), "corporate-v2", "test", clock)
    inspector, message = inspector_for(status), corporate_batch(77, 1)
    clock.advance(1000)
    assert status.is_silent

    status.update(settings([FRIDAY], codes={"promoter": 77}))

    assert not status.is_silent
    ((_, known),) = inspector.inspect([message], clock()).messages
    assert known.label == "promoter"
