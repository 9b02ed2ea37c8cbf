import pytest

from nsebus.processors.scheduler import PublishSchedule


def first_due(schedule, lag, has_new_rows):
    return next(n / 100 for n in range(1000) if schedule.is_due(n / 100, lag, has_new_rows=has_new_rows))


@pytest.mark.parametrize(
    ("records", "lag", "has_new_rows", "seconds"),
    [(5, 0, True, 1), (5, 10_000, True, 1), (5, 10_001, True, 5), (5, 0, False, 0.2), (0, 0, True, 0.2)],
)
def test_the_pause_after_publishing(records, lag, has_new_rows, seconds):
    schedule = PublishSchedule()
    schedule.published(0, records)
    assert first_due(schedule, lag, has_new_rows) == seconds


def test_the_end_of_a_backlog_goes_out_at_once_and_later_rows_wait_their_second():
    schedule = PublishSchedule()
    schedule.published(0, 5)
    assert not schedule.is_due(0.1, 50_000, has_new_rows=True)
    assert first_due(schedule, 0, True) == 0.2
    schedule.published(0.25, 5)
    assert first_due(schedule, 0, True) == 1.25


def test_the_end_of_a_backlog_does_not_wait_for_having_published_just_before_it():
    schedule = PublishSchedule()
    assert schedule.is_due(0, 50_000, has_new_rows=True)
    schedule.published(0, 5)
    assert first_due(schedule, 3000, True) == 1
    assert first_due(schedule, 0, True) == 0.2


def test_a_new_shard_and_a_rebuilt_one_do_not_wait():
    schedule = PublishSchedule()
    assert first_due(schedule, 50_000, True) == 0
    schedule.published(0, 5)
    schedule.publish_now()
    assert first_due(schedule, 50_000, True) == 0
