import pytest

from chaos.checker import Finding, Kind
from chaos.report import Report, Timings
from chaos.rig.services import Stop
from chaos.schedule import FaultKind
from chaos.subscriber import Flow


def recoveries(*seconds):
    return Timings(recoveries={FaultKind.SLOW_LINK: list(seconds)})


def test_timings_on_target_pass():
    timings = Timings([Stop("decode", 9.9, True)], [14.9], {FaultKind.SLOW_LINK: [29.9]})
    assert Report(timings=timings).passes(timed=True)


@pytest.mark.parametrize(
    "timings",
    [
        Timings([Stop("decode", 10.1, True)]),
        Timings([Stop("decode", 1, False)]),
        Timings(failovers=[15.1]),
        recoveries(1, 30.1),
    ],
    ids=["slow stop", "unclean stop", "slow failover", "slow recovery"],
)
def test_a_missed_target_fails_only_a_timed_run(timings):
    assert not Report(timings=timings).passes(timed=True)
    assert Report(timings=timings).passes(timed=False)


def test_a_finding_in_any_run_fails_them_all():
    total = Report()
    for report in (Report([Finding(Kind.LOST, "message 3")]), Report()):
        total.add(report)
    assert not total.passes(timed=False)
    assert list(total.summary()) == ["LOST: 1", "  message 3"]


def test_the_table_has_each_kinds_longest_time_over_all_runs():
    total = Report()
    for timings in (recoveries(31, 2), recoveries(4)):
        total.add(Report(timings=timings))
    assert "| Slow the link to Kafka | 3 | 4.0 s | 31.0 s | 30 s, missed |" in total.tables()


def test_a_backlog_from_before_a_fault_is_not_yet_flow():
    flow = Flow()
    for entered, came_out in ((8, 20), (9, 21), (11, 25), (7, 26), (12, 27)):
        flow.note(entered, came_out)
    assert (flow.first_after(10), flow.first_after(12)) == (25, None)
