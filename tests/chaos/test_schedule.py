from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from chaos.schedule import KAFKA_FAULTS, SERVICE_FAULTS, TIMED, Fault, is_calm, schedule

seeds = st.integers(0, 10**6)


def faults_of(rounds):
    return [blow.fault for round_ in rounds for blow in round_]


def test_the_seed_decides():
    assert schedule(1, 30) == schedule(1, 30) != schedule(2, 30)


@given(seeds, st.integers(1, 120))
def test_it_has_as_many_faults_as_were_asked_for(seed, faults):
    assert len(faults_of(schedule(seed, faults))) == faults


@given(seeds)
def test_25_faults_take_in_every_kind_and_every_timing(seed):
    rounds = schedule(seed, 25)
    assert set(faults_of(rounds)) == set(Fault)
    assert set(faults_of(filter(is_calm, rounds))) >= TIMED


@given(seeds)
def test_no_two_faults_of_a_round_want_the_same_process(seed):
    for round_ in schedule(seed, 100):
        for group in (KAFKA_FAULTS, *SERVICE_FAULTS):
            assert sum(blow.fault in group for blow in round_) <= 1


@given(seeds)
def test_scaling_only_takes_away_the_one_that_it_added(seed):
    so_far = Counter()
    for fault in faults_of(schedule(seed, 100)):
        so_far[fault] += 1
        assert so_far[Fault.ADD_DECODER] - so_far[Fault.REMOVE_DECODER] in (0, 1)
        assert so_far[Fault.ADD_PROCESSOR] - so_far[Fault.REMOVE_PROCESSOR] in (0, 1)
