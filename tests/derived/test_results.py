from datetime import date, timedelta

import pytest

from tests.processors.support import DAY, Tape

seeds = pytest.mark.parametrize("seed", [None, 1, 2])


def result(tape, result_id, profit, **fields):
    period = {"symbol": "ACME", "period_from": date(2024, 7, 1), "period_to": date(2024, 9, 30)}
    return tape.add("corporate.result", result_id=result_id, net_profit=profit, **period | fields)


def segment(tape, result_id, name, value=1, **fields):
    return tape.add("corporate.segment", result_id=result_id, primary_segment=name, value=value, **fields)


def standing(tape, seed=None):
    return [
        (record["net_profit"], [(each["primary_segment"], each["value"]) for each in record["segments"]])
        for record in tape.derive(seed).of("results")
    ]


@seeds
def test_segments_join_whichever_comes_first(seed):
    tape = segment(result(segment(Tape(), 7, "Steel"), 7, 100), 7, "Power")
    assert standing(tape, seed) == [(100, [("Steel", 1), ("Power", 1)])]
    derived = tape.derive(seed)
    assert list(derived.last["results"]) == ["ACME|2024-07-01|2024-09-30|false|false"]
    assert derived.of("results", "known_at") == [tape.decoded("corporate.segment")[-1]["ts_recv"]]


def test_an_id_joins_only_within_its_source_and_day():
    tape = segment(result(Tape(), 7, 100), 7, "Steel", trade_date=DAY + timedelta(1))
    assert standing(segment(tape, 7, "Power", source="other")) == [(100, [])]


def test_consolidated_and_cumulative_results_stand_apart():
    tape = result(result(result(Tape(), 1, 10), 2, 20, cumulative=True), 3, 30, consolidated=True)
    assert standing(tape) == [(10, []), (20, []), (30, [])]


@seeds
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("days_later", [0, 9])
def test_a_revision_replaces_the_result_and_its_segments(seed, step, days_later):
    tape, later = Tape(), {"trade_date": DAY + timedelta(days_later)}
    for send in (
        lambda: segment(result(tape, 1, 100), 1, "Steel"),
        lambda: segment(
            result(tape, 2, 90, revision_flag="V", revision_link=1, **later), 2, "Power", **later
        ),
    )[::step]:
        send()
    assert standing(tape, seed) == [(90, [("Power", 1)])]


@seeds
def test_what_is_sent_again_under_one_id_is_not_added(seed):
    tape = segment(segment(segment(result(Tape(), 1, 100), 1, "Steel"), 1, "Power"), 1, "Steel", 2)
    assert standing(tape, seed) == [(100, [("Steel", 2), ("Power", 1)])]
    assert standing(segment(result(tape, 1, 90), 1, "Steel", 3), seed) == [(90, [("Steel", 3)])]


def test_a_mock_day_feeds_nothing():
    session = {"date": DAY, "open": "09:00", "close": "10:00", "mock": True, "sources": ["corporate"]}
    assert standing(result(Tape(calendar={"sessions": [session]}), 1, 100)) == []
