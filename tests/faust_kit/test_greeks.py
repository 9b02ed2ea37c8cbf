import csv
import importlib
from collections import defaultdict
from decimal import Decimal

import pytest

FIGURES = ("iv_pct", "delta", "gamma", "theta_per_day", "vega_per_point")


@pytest.fixture
def example():
    return importlib.import_module("examples.greeks")


@pytest.fixture
def rows(shared):
    files = sorted((shared / "samples/chains").glob("*.black76.csv"))
    return [
        row | {"file": file.name} for file in files for row in csv.DictReader(file.read_text().splitlines())
    ]


def test_every_leg_of_the_real_chains_has_the_reference_figures(example, rows):
    assert len(rows) > 500
    for row in rows:
        found = example.black76(
            row["type"], *(float(row[n]) for n in ("last_price", "forward", "strike", "years"))
        )
        expected = pytest.approx([float(row[name]) for name in FIGURES], rel=1e-6) if row["iv_pct"] else None
        assert (found and list(found)) == expected, row


def test_the_forward_needs_no_spot_to_come_close_to_the_reference(example, rows):
    chains, forwards = defaultdict(dict), {}
    for row in rows:
        chains[row["file"], row["expiry"]][Decimal(row["strike"]), row["type"]] = Decimal(row["last_price"])
        forwards[row["file"], row["expiry"]] = float(row["forward"])
    found = {key: float(example.forward_of(chain)) for key, chain in chains.items()}
    assert found == pytest.approx(forwards, rel=1e-3)
