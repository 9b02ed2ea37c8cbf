"""A day bar's previous close, over more trade dates than a processor keeps in memory."""

from datetime import timedelta

import pytest

from tests.processors.support import Tape
from tests.support.market import add_day, announce, february, share

DAYS = [day for day in (february(3) + timedelta(n) for n in range(22)) if day.weekday() < 5]
EX = 3
"""The day on which a 1:1 bonus goes ex. The feed's own figure is not adjusted for it."""
CLOSES = [200 + 2 * n if n < EX else 100 + n for n in range(len(DAYS))]
EXPECTED = [198, 200, 202, 102, *CLOSES[EX:-1]]
IN_ORDER = list(range(len(DAYS)))
ORDERS = {
    "in order": IN_ORDER,
    "backwards": IN_ORDER[::-1],
    **{f"day {last} last": [n for n in IN_ORDER if n != last] + [last] for last in (1, EX - 1, EX, 7)},
}


def loaded(order, *, seed=None, at_once=False, has_figure=True, has_bonus=True):
    tape = Tape()
    if has_bonus:
        bonus(tape)
    derived = tape.derive(seed)
    for n in order:
        sent = [198, *CLOSES][n] if has_figure else None
        add_day(tape, DAYS[n], share("A", 7, CLOSES[n], sent=sent))
        derived.run(0 if at_once else 10_000)
    return tape, derived.run()


def bonus(tape):
    announce(tape, DAYS[0], "A", DAYS[EX], "BONUS 1:1")


def previous_closes(derived):
    return derived.run().of("bars.1d", "previous_close")


@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
@pytest.mark.parametrize("seed", [None, 1, 2])
@pytest.mark.parametrize("at_once", [False, True])
def test_the_order_and_pace_of_loading_make_no_difference(order, seed, at_once):
    _, derived = loaded(order, seed=seed, at_once=at_once)
    assert previous_closes(derived) == EXPECTED
    derived.check_versions()


def test_days_in_order_need_no_rebuild():
    assert loaded(IN_ORDER)[1].rebuilds == 0


def test_an_old_ex_date_that_is_repaired_stays_adjusted():
    tape, derived = loaded(IN_ORDER)
    tape.add("repairs", source="stockwise", trade_date=DAYS[EX])
    assert previous_closes(derived) == EXPECTED
    assert derived.rebuilds


def test_an_action_that_is_learnt_late_reaches_its_day():
    tape, derived = loaded(IN_ORDER, has_bonus=False)
    assert previous_closes(derived)[EX] == 204
    bonus(tape)
    assert previous_closes(derived) == EXPECTED


def test_a_day_whose_input_has_expired_is_left_as_it_was_and_is_still_whole():
    tape, derived = loaded(IN_ORDER, has_bonus=False)
    shard = derived.shards[0]
    shard.save()
    shard.expired["stockwise.quote"] = EX + 1
    bonus(tape)
    assert previous_closes(derived)[EX] == 204
    assert (derived.rebuilds, shard.said.unmended) == (1, [])


def test_a_retracted_close_leaves_the_old_day_that_follows_it():
    tape, derived = loaded(IN_ORDER, has_figure=False)
    tape.retract("stockwise", DAYS[4])
    # The close before the retracted one is no longer kept, and the feed gives no figure.
    assert previous_closes(derived) == [None, *EXPECTED[1:4], None, *EXPECTED[6:]]


def test_with_no_figure_from_the_feed_a_back_fill_does_not_become_the_close_before_later_days():
    _, derived = loaded(ORDERS["day 1 last"], has_figure=False)
    assert previous_closes(derived)[2:] == EXPECTED[2:]


def test_a_retraction_leaves_the_closes_that_were_loaded_last_in_memory():
    tape, derived = loaded(ORDERS["day 7 last"], has_figure=False)
    tape.retract("stockwise", DAYS[8])
    derived.run()
    add_day(tape, DAYS[8], share("A", 7, CLOSES[8]))
    assert previous_closes(derived)[8] == EXPECTED[8]
