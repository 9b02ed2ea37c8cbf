from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from chaos.schedule import (
    DECODER_FAULTS,
    KAFKA_FAULTS,
    LOADING_FAULTS,
    PROCESSOR_FAULTS,
    RECEIVER_FAULTS,
    RECEIVERS,
    FaultKind,
    schedule,
)

seeds = st.integers(0, 10**6)


def faults_of(rounds):
    return [fault for round_ in rounds for fault in round_]


def kinds_of(rounds):
    return [fault.kind for fault in faults_of(rounds)]


def test_the_seed_decides():
    assert schedule(1, 30) == schedule(1, 30) != schedule(2, 30)


@given(seeds, st.integers(1, 120))
def test_it_has_as_many_faults_as_were_asked_for(seed, faults):
    assert len(faults_of(schedule(seed, faults))) == faults


@given(seeds)
@settings(max_examples=30)
def test_100_faults_take_in_every_kind_that_the_options_allow(seed):
    assert set(kinds_of(schedule(seed, 100, repair=True))) == set(FaultKind)
    left_out = set(FaultKind) - set(kinds_of(schedule(seed, 100, brokers=1)))
    assert left_out == {FaultKind.KILL_LEADER, *LOADING_FAULTS}


@given(seeds)
def test_100_faults_bring_each_feeds_receiver_every_fault_that_it_can_have(seed):
    faults = faults_of(schedule(seed, 100))
    dealt = {(each.kind, RECEIVERS[each.target]) for each in faults if each.kind in RECEIVER_FAULTS}
    every = {(kind, feed) for kind in RECEIVER_FAULTS for feed in RECEIVERS}
    assert every - dealt == {(FaultKind.CUT_EXCHANGE, "corporate-v2")}


@given(seeds)
def test_no_two_faults_of_a_round_want_the_same_process(seed):
    for round_ in schedule(seed, 100):
        for group in (KAFKA_FAULTS, DECODER_FAULTS, PROCESSOR_FAULTS, RECEIVER_FAULTS):
            targets = [fault.target for fault in round_ if fault.kind in group]
            assert len(set(targets)) == len(targets)


@given(seeds)
def test_scaling_only_takes_away_the_one_that_it_added(seed):
    so_far = Counter()
    for kind in kinds_of(schedule(seed, 100)):
        so_far[kind] += 1
        assert so_far[FaultKind.ADD_DECODER] - so_far[FaultKind.REMOVE_DECODER] in (0, 1)
        assert so_far[FaultKind.ADD_PROCESSOR] - so_far[FaultKind.REMOVE_PROCESSOR] in (0, 1)
