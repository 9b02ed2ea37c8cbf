from hypothesis import given
from hypothesis import strategies as st

from nsebus.codec import spans
from nsebus.codec.sequences import Arrival, Stream


def numbers_in(span):
    return set(range(span[0], span[1] + 1)) if span else set()


def message(run, number, origin="a"):
    """Each run has its own content, and later stamps than the one before."""
    return Arrival(number, origin, hash((run, number)) if number <= 2 else None, 1000 * (run + 1) + number)


@given(st.lists(st.integers(1, 40)))
def test_any_order_publishes_each_number_once_and_reports_the_rest(arrivals):
    stream, published, reported = Stream(), [], set()
    for number in arrivals:
        verdict = stream.admit(message(0, number))
        assert verdict.repeat == (number in published)
        if not verdict.repeat:
            assert verdict.late == (number < max(published, default=0))
            published.append(number)
        reported = (reported | numbers_in(verdict.opened)) - numbers_in(verdict.filled)
    assert reported == set(range(1, max(arrivals, default=0))) - set(arrivals)
    assert stream.missing == len(reported)


@given(st.lists(st.integers(3, 12), min_size=1, max_size=3), st.randoms())
def test_two_receivers_across_restarts_publish_everything_once(lengths, random):
    day = [(run, number) for run, length in enumerate(lengths) for number in range(1, length + 1)]
    queues, stream, published = {"a": day[:], "b": day[:]}, Stream(), []
    while origins := [origin for origin, queue in queues.items() if queue]:
        origin = random.choice(origins)
        sent = queues[origin].pop(0)
        verdict = stream.admit(message(*sent, origin))
        assert verdict.opened is None
        published += [] if verdict.repeat else [sent]
    assert published == day
    assert all(stream.admit(message(*sent, "ingest")).repeat for sent in day)


def test_a_restart_whose_start_was_lost_shows_by_its_stamps():
    stream = Stream()
    for number in range(1, 10):
        stream.admit(message(0, number))
    verdict = stream.admit(message(1, 5))
    assert (verdict.repeat, verdict.opened, verdict.run) == (False, (1, 4), 1)


def test_a_capture_fills_the_gap_of_its_own_run():
    stream = Stream()
    for sent in [(0, 1), (0, 2), (0, 3), (0, 5), (1, 1), (1, 2), (1, 3), (1, 4)]:
        stream.admit(message(*sent))
    verdict = stream.admit(message(0, 4, "ingest"))
    assert (verdict.late, verdict.filled, verdict.run) == (True, (4, 4), 0)


def test_one_damaged_number_does_not_make_the_day_late():
    stream = Stream()
    for number in (1, 2, 3 + 2**24):
        stream.admit(Arrival(number, stamp=10))
    verdict = stream.admit(Arrival(4, stamp=10))
    assert (verdict.late, verdict.filled, verdict.opened) == (False, (3, 2 + 2**24), (3, 3))
    assert not stream.admit(Arrival(5, stamp=10)).late


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 20))))
def test_spans_are_a_set(steps):
    held, model = [], set()
    for adding, number in steps:
        if adding:
            spans.add(held, number)
            model.add(number)
        elif number in model:
            spans.remove(held, number)
            model.remove(number)
    assert {number for number in range(-1, 22) if spans.holds(held, number)} == model
    assert len(held) == sum(number - 1 not in model for number in model)


def test_a_restart_after_a_late_start_loses_nothing_and_a_lagging_receiver_adds_nothing():
    day = [Arrival(number, stamp=10) for number in (*range(50, 55), 56, 55)]
    day += [Arrival(number, stamp=20) for number in range(1, 70)]
    stream = Stream()
    assert not any(stream.admit(arrival._replace(origin="a")).repeat for arrival in day)
    assert all(stream.admit(arrival._replace(origin="b")).repeat for arrival in day)


def test_a_fill_may_come_twice_whatever_its_stamp():
    stream, fill = Stream(), Arrival(2, stamp=99)
    verdicts = [stream.admit(arrival) for arrival in (Arrival(1, stamp=1), Arrival(3, stamp=3), fill, fill)]
    assert [verdict.repeat for verdict in verdicts] == [False, False, False, True]


def test_a_copy_from_before_a_restart_does_not_take_the_new_runs_number():
    stream = Stream()
    verdicts = [stream.admit(message(*sent)) for sent in [(0, 1), (0, 2), (1, 1), (0, 2), (1, 2), (1, 3)]]
    assert [verdict.repeat for verdict in verdicts] == [False, False, False, True, False, False]
    assert stream.gaps == 0
