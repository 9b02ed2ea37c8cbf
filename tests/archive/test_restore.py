"""`nsebus restore`, with the real decoder and processor."""

import pytest

from nsebus.archiver.restore import restore
from nsebus.base.clock import now
from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import Action
from nsebus.client import IncompleteError, SetupError
from nsebus.core.provision import provision
from nsebus.diagnostics.reconcile.run import reconcile
from nsebus.diagnostics.status.archive import archive_problems
from nsebus.simulator.days.corporate import corporate_day
from nsebus.simulator.days.snapshot import snapshot_day
from nsebus.transfer.repair import LoadedDay
from tests.archive.support import DAYS, FO, TABLES, load, run, services, subscribed, table
from tests.processors.support import raws_of
from tests.support.processes import wait_until
from tests.support.records import DAY


def test_a_lost_cluster_is_restored_and_so_is_another_prefix(make_bus, nsebus):
    bus = make_bus(archive={"location": "archive"}, partitions=2)
    running = services(nsebus, bus)
    snapshots = [list(raws_of(snapshot_day(day, securities=4, minutes=3))) for day in DAYS[:2]]
    load(bus, FO[0][:10] + FO[0][14:])
    load(bus, FO[1])
    load(bus, snapshots[0], "snapshot")
    load(bus, list(raws_of(corporate_day("corporate-v1", DAY, companies=2))), "corporate-v1")
    assert run(bus)[1] == []
    topics = (*TABLES, "fo.quote", "bars.1m", "gap", "corporate.announcement")
    before = {topic: table(bus, topic) for topic in topics}
    assert all(before.values())
    assert table(bus, "shareholding", archive="archive") == before["shareholding"]

    drill = Bus(
        parse_settings(
            bus.settings.model_dump(exclude_unset=True) | {"prefix": bus.topic("drill"), "partitions": 1}
        )
    )
    provision(drill)
    assert table(drill, "fo.quote") == []
    with pytest.raises(SetupError, match="archives the prefix"):
        run(drill)
    drilling = services(nsebus, drill)
    assert restore(drill, "archive", print, print)
    assert [topic for topic in topics if table(drill, topic) != before[topic]] == []

    for process in (*running, *drilling):
        process.kill()
        process.wait()
    for deleted in bus.admin.delete_topics(list(map(bus.topic, bus.partition_counts()))).values():
        deleted.result()
    bus = Bus(bus.settings)
    wait_until(lambda: not bus.partition_counts())
    provision(bus)
    services(nsebus, bus)
    assert "run nsebus restore" in archive_problems(bus, now())[0]
    load(bus, FO[1][:20])  # the feed has started again, with a day that it had
    for topic in ("latest", "fo.quote"):
        with pytest.raises(IncompleteError, match="run nsebus restore"):
            table(bus, topic)
    assert "run nsebus restore" in run(bus)[1][-1]
    for _ in range(2):
        assert restore(bus, None, print, print)
        assert [topic for topic in topics if table(bus, topic) != before[topic]] == []
        assert run(bus)[1] == archive_problems(bus, now()) == []
    assert len(subscribed(bus, "bars.1d", start=0)) == len(before["bars.1d"]), "stock clients see them too"

    load(bus, snapshots[0], "snapshot")
    load(bus, [raw for raw in snapshots[1] if ".mkt" in raw.receipt.chunk.name], "snapshot")
    later = table(bus, "snapshot.quote", start=DAYS[1])
    assert len(table(bus, "snapshot.quote")) == 2 * len(later) and all(row["symbol"] for row in later)
    load(bus, FO[0])
    assert LoadedDay(bus, "fo", DAY).needs_decoding_afresh()
    LoadedDay(bus, "fo", DAY).apply(Action.REPUBLISH)
    assert reconcile(bus, DAY, "fo")[0].complete
