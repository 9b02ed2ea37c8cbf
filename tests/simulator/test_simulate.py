from collections import Counter
from datetime import date

import pytest

from nsebus.base.errors import SetupError
from nsebus.base.settings import load_settings
from nsebus.base.settings.source import FEEDS
from nsebus.simulator.days.catalogue import Size, make_day
from nsebus.simulator.faults import Fault
from nsebus.simulator.programme import choose_transports, parse_faults, run_of_dates
from tests.support.processes import wait_until
from tests.support.simulated import FRIDAY

SIZE = Size(contracts=20, quotes=200, securities=5, companies=1, minutes=3)
SMALL = [f"--{name.replace('_', '-')}={value}" for name, value in SIZE._asdict().items() if value]


def test_faults_are_named_with_or_without_a_count():
    assert parse_faults(["drop=7, half-written"]) == {Fault.DROP: 7, Fault.HALF_WRITTEN: 3}
    assert parse_faults(["all=1", "refuse=0"]) == dict.fromkeys(Fault, 1) | {Fault.REFUSE: 0}
    with pytest.raises(SetupError, match=r"'dorp'.*drop"):
        parse_faults(["dorp"])
    with pytest.raises(SetupError, match="drop=5"):
        parse_faults(["drop=0.1"])


def test_a_transport_goes_to_the_feeds_that_can_use_it():
    assert choose_transports(["fo", "snapshot"], ["multicast"]) == {"fo": "multicast", "snapshot": "sftp"}
    with pytest.raises(SetupError, match="no chosen feed can come by 'folder'"):
        choose_transports(["fo"], ["folder"])


def test_days_in_a_row_skip_the_weekend_and_end_today_unless_a_start_is_given():
    monday = date(2025, 11, 17)
    assert run_of_dates(2, None, today=monday) == run_of_dates(2, FRIDAY, today=date.max) == [FRIDAY, monday]


def test_a_date_that_the_formats_cannot_hold_is_refused():
    with pytest.raises(SetupError, match="change --date"):
        run_of_dates(3, date.max, today=FRIDAY)


def test_it_prints_settings_that_load_and_serves_until_stopped(nsebus, home):
    simulator = nsebus.start("simulate", *SMALL, "--speed=0", "--no-wait", "--date", FRIDAY)
    wait_until(lambda: simulator.log.read_text().count('"played"') == len(FEEDS))
    file = home / "simulator/nsebus.toml"
    sources = load_settings(file).sources

    assert file.read_text() in simulator.log.read_text()
    assert [name for name, source in sources.items() if source.has_receiver] == list(FEEDS)
    assert sources["snapshot"].backfill_from == FRIDAY
    assert sources["fo"].password("fo") not in simulator.log.read_text()
    assert simulator.poll() is None
    simulator.terminate()
    assert simulator.wait(60) == 0


@pytest.mark.parametrize("feed", ["fo", "corporate-v1", "snapshot", "stockwise"])
def test_a_day_written_to_disk_is_what_inspect_reads(nsebus, feed):
    assert nsebus.run("simulate", *SMALL, "--feed", feed, "--date", FRIDAY, "--output", "day").returncode == 0
    records = nsebus.records("inspect", "day", "--feed", feed, "--date", FRIDAY)
    topics = Counter(record["topic"].removeprefix("nse.") for record in records)
    assert topics == make_day(feed, FRIDAY, 0, SIZE).counts


def test_several_days_or_feeds_are_written_side_by_side(nsebus, tmp_path):
    nsebus.run(
        "simulate", *SMALL, "--feed=fo", "--feed=snapshot", "--days=2", "--date", FRIDAY, "--output=out"
    )
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written == {"fo-2025-11-14.bin", "fo-2025-11-17.bin", "snapshot"}
