from itertools import count, pairwise

from hypothesis import given
from hypothesis import strategies as st

from nsebus.base.clock import SECOND
from nsebus.codec.frames import LITTLE_ENDIAN
from nsebus.feeds.corporate import STREAMS
from nsebus.receiver.streams.resend import SavedPositions, SequenceTracker
from tests.receiver.support import FRIDAY


def show(tracker, stream, number, at=0, data=b"text"):
    wire = LITTLE_ENDIAN.pack_message(1004 + STREAMS.index(stream), number, data)
    tracker.saw(stream, LITTLE_ENDIAN.message_at(wire, 0), at)


@given(st.lists(st.tuples(st.sampled_from(STREAMS), st.integers(0, 8)), max_size=60))
def test_a_position_is_the_last_unbroken_number_in_any_order_of_arrival(arrivals):
    tracker = SequenceTracker(SavedPositions(day=FRIDAY))
    for stream, number in arrivals:
        show(tracker, stream, number)

    unbroken = {stream: next(n for n in count() if (stream, n + 1) not in arrivals) for stream in STREAMS}
    assert tracker.positions == tuple(unbroken.values())
    assert tracker.should_ask(0) == any(number > unbroken[stream] for stream, number in arrivals)


def test_a_gap_that_asking_does_not_close_is_asked_for_ever_more_rarely_but_a_new_one_at_once():
    tracker, asked = SequenceTracker(SavedPositions(day=FRIDAY)), []
    show(tracker, "results", 2)
    for second in range(1200):
        if tracker.should_ask(second * SECOND):
            asked.append(second)
            tracker.answered(second * SECOND, granted=True)
    assert [later - earlier for earlier, later in pairwise(asked)] == [
        1,
        1,
        2,
        4,
        8,
        16,
        32,
        64,
        128,
        256,
        300,
        300,
    ]

    show(tracker, "results", 9, 1200 * SECOND)

    assert tracker.should_ask(1201 * SECOND)


def test_a_request_is_not_repeated_while_its_reply_may_yet_come():
    tracker = SequenceTracker(SavedPositions(day=FRIDAY))
    show(tracker, "results", 2)
    assert tracker.should_ask(0)
    show(tracker, "results", 4)

    assert [tracker.should_ask(second * SECOND) for second in (1, 9, 10)] == [False, False, True]


def test_another_number_1_restarts_its_stream_and_the_same_one_does_not():
    tracker = SequenceTracker(SavedPositions(day=FRIDAY))
    for number in (1, 2, 3, 1):
        show(tracker, "announcements", number)
    assert tracker.positions == (3, 0, 0)

    show(tracker, "announcements", 1, data=b"other")

    assert tracker.positions == (1, 0, 0)
