import socket
from pathlib import Path

import pytest

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.settings import parse_settings
from nsebus.diagnostics.doctor.cluster import judge_offsets_retention
from nsebus.diagnostics.doctor.examination import examine, judge_room
from nsebus.diagnostics.doctor.findings import ConcernError, Outcome
from nsebus.diagnostics.doctor.topics import Replicas, judge_replicas
from nsebus.runtime.ports import free_port


def amiss(bus, **changes):
    data = bus.settings.model_dump(exclude_unset=True)
    data["kafka"] |= changes.pop("kafka", {})
    findings = examine(parse_settings(data | changes))
    return {
        each.subject: f"{each.outcome} {each.text}"
        for each in findings
        if each.outcome is not Outcome.OK
        and each.subject not in ("disk", "calendar")  # these go by the machine
    }


def test_it_goes_on_after_every_failure_and_gives_each_a_remedy(nsebus, tmp_path):
    broker, registry, line = (f"127.0.0.1:{free_port()}" for _ in range(3))
    (tmp_path / "a-file").touch()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        alive = f"127.0.0.1:{listener.getsockname()[1]}"
        (tmp_path / "nsebus.toml").write_text(f"""
            kafka = {{bootstrap_servers = "{broker}", timeout_seconds = 0.3}}
            registry.url = "http://{registry}"
            spool.folder = "a-file/spool"
            sources.fo = {{addresses = ["{line}", "{alive}"], user = "VENDOR1"}}
            sources.snapshot = {{addresses = ["{line}", "{alive}"], user = "VENDOR1", key_file = "absent"}}
            sources.corporate-v2.codes = {{promoter = 1, public = 2, public-unclaimed = 3}}
        """)
        done = nsebus.run("doctor")

    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert (done.returncode, done.stderr) == (1, "")
    for start in (
        f"FAIL broker no Kafka broker answers at {broker};",
        "skip topics",
        f"FAIL registry no registry answers at http://{registry}",
        "FAIL fo no password in NSEBUS_PASSWORD_FO;",
        f"FAIL fo cannot reach {line}",
        f"ok fo {alive} accepts connections",
        "FAIL snapshot cannot use absent",
        "warn corporate-v2 sources.corporate-v2.codes has no number for non-public, promoter-unclaimed,",
        "FAIL disk cannot write in a-file",
    ):
        assert sum(line.startswith(start) for line in lines) == 1, done.stdout
    assert all("; " in line for line in lines if line.startswith(("FAIL", "warn")))


def test_it_holds_the_topics_to_the_settings_and_changes_nothing(bus):
    before = set(bus.partition_counts())

    assert amiss(bus) == {}
    assert "raw.fo is missing; run nsebus topics" in amiss(bus, sources={"fo": {}})["topics"]
    assert "made with partitions = 3, not 4" in amiss(bus, partitions=4)["manifest"]
    assert "kafka.replication is 2" in amiss(bus, kafka={"replication": 2})["broker"]
    assert amiss(bus, kafka={"retention": {"dead_letter_days": 1}})["retention"].startswith(
        f"warn {bus.topic('dead-letter')} has retention.ms=2592000000, not 86400000;"
    )
    assert list(amiss(bus, prefix=bus.topic("unmade"))) == ["topics"]
    assert set(bus.partition_counts()) == before


def test_five_codes_are_enough_for_corporate_v2(bus):
    names = ("promoter", "public", "non-public", "promoter-unclaimed", "public-unclaimed")
    codes = {name: code for code, name in enumerate(names, 1)}
    assert "corporate-v2" not in amiss(bus, sources={"corporate-v2": {"codes": codes}})


def test_a_cluster_that_forgets_an_idle_group_fails():
    assert "as long as its data" in judge_offsets_retention(2**31 - 1)
    with pytest.raises(SetupError, match=r"idle for 7 days .* offsets\.retention\.minutes=2147483647"):
        judge_offsets_retention(10_080)


@pytest.mark.parametrize("minimum", [None, 1, 2])
def test_a_replica_out_of_sync_is_a_warning_and_a_lone_one_a_failure(minimum):
    with pytest.raises(ConcernError, match="has 2 of 3 replicas in sync"):
        judge_replicas([Replicas("a", 3, 3, 2), Replicas("b", 3, 2, minimum)], 3)
    with pytest.raises(UnavailableError, match="b has 1 of 3 replicas in sync"):
        judge_replicas([Replicas("a", 3, 2, 2), Replicas("b", 3, 1, minimum)], 3)


def test_little_room_is_a_warning_and_next_to_none_a_failure():
    assert judge_room(Path("spool"), 6 * 10**9, "spool.folder") == "spool has 6.0 GB free"
    with pytest.raises(ConcernError, match=r"only 2\.0 GB free; make room"):
        judge_room(Path("spool"), 2 * 10**9, "spool.folder")
    with pytest.raises(SetupError, match=r"only 50\.0 MB free"):
        judge_room(Path("spool"), 50 * 10**6, "spool.folder")
