import pytest

from chaos.checker import Finding, Kind
from chaos.report import Report, Timings
from chaos.rig.services import Stop


def test_timings_on_target_pass():
    assert Report(timings=Timings([Stop("decode", 9.9, True)], [14.9])).passes(timed=True)


@pytest.mark.parametrize(
    "timings",
    [Timings([Stop("decode", 10.1, True)]), Timings([Stop("decode", 1, False)]), Timings(failovers=[15.1])],
    ids=["slow stop", "unclean stop", "slow failover"],
)
def test_a_missed_target_fails_only_a_timed_run(timings):
    assert not Report(timings=timings).passes(timed=True)
    assert Report(timings=timings).passes(timed=False)


def test_a_finding_in_any_run_fails_them_all():
    total = Report()
    for report in (Report([Finding(Kind.LOST, "message 3")]), Report()):
        total.add(report)
    assert not total.passes(timed=False)
    assert list(total.lines())[-2:] == ["LOST: 1", "  message 3"]
