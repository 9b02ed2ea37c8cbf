"""Which open transactions hang, and how each ended. tests/localstack has real ones."""

import pytest

from nsebus.core.hanging import CoordinatorState, OpenTransaction, outcome_of

SEEN = OpenTransaction(
    "nse.fo.quote", 3, 120, producer_id=7, producer_epoch=4, coordinator_epoch=0, last_written=0
)


@pytest.mark.parametrize(
    ("state", "epoch", "partition", "outcome"),
    [
        ("Ongoing", 4, 3, None),
        ("PrepareCommit", 4, 3, None),
        ("PrepareAbort", 5, 3, None),
        ("CompleteCommit", 4, None, "committed"),
        ("CompleteAbort", 4, None, "aborted"),
        ("CompleteAbort", 5, None, "aborted"),  # timed out
        ("CompleteCommit", 5, None, "unknown"),  # that commit is a later producer's
        ("Empty", 6, None, "unknown"),
        ("Ongoing", 6, 2, "unknown"),
    ],
)
def test_only_what_the_coordinator_committed_is_committed(state, epoch, partition, outcome):
    known = CoordinatorState("nse.decoder.a", state, epoch, frozenset({("nse.fo.quote", partition)}))
    assert outcome_of(SEEN, known, at=100) == outcome


def test_a_producer_that_no_coordinator_shows_is_left_alone_while_it_could_be_alive():
    assert (outcome_of(SEEN, None, at=899), outcome_of(SEEN, None, at=901)) == (None, "unknown")
