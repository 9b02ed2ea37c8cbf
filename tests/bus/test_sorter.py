import random
import tempfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsebus.base.errors import SetupError
from nsebus.reader.sorter import PLACE, Sorter

ADD = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 2)), max_size=25)
TAKE = st.tuples(st.integers(1, 9), st.none() | st.integers(0, 30))


def entry(at, partition=0, offset=0):
    return at.to_bytes(PLACE.start) + partition.to_bytes(2) + offset.to_bytes(8) + b"a record"


@given(st.lists(ADD | TAKE, max_size=30))
def test_it_gives_the_lowest_entries_whatever_is_added_meanwhile(steps):
    sorter, model, offset = Sorter(run_length=4, block_length=2), [], 0
    for step in steps:
        if isinstance(step, list):
            entries = [entry(at, n, offset + i) for i, (at, n) in enumerate(step)]
            sorter.add(entries)
            model, offset = sorted(model + entries), offset + len(step)
        else:
            most, limit = step
            eligible = [each for each in model if limit is None or each < limit.to_bytes(PLACE.start)]
            taken = sorter.take(most, None if limit is None else limit.to_bytes(PLACE.start))
            assert (taken, bool(taken), len(taken) <= most) == (eligible[: len(taken)], bool(eligible), True)
            model = model[len(taken) :]
        lowest = {place[:2]: place for place in sorted((each[PLACE] for each in model), reverse=True)}
        assert (sorter.lowest_places(), bool(sorter)) == (sorted(lowest.values()), bool(model))
    sorter.clear()


def test_only_a_few_runs_are_ever_in_memory():
    sorter, rng, count, most_held = Sorter(run_length=1000, block_length=10), random.Random(1), 0, 0
    for n in range(50_000):
        sorter.add([entry(rng.getrandbits(60), 0, n)])
    while taken := sorter.take(100):
        count, most_held = count + len(taken), max(most_held, len(sorter._sorted))
    assert (count, most_held < 2000, sorter._blocks_in) == (50_000, True, {})


def test_a_folder_that_cannot_be_written_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(SetupError, match="set TMPDIR"):
        Sorter(run_length=1).add([entry(1)])
