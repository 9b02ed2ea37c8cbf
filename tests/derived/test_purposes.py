"""The factor that a description gives. The spellings in this file are made up, and model-labelled."""

import csv
from decimal import Decimal
from fractions import Fraction

import pytest

from nsebus.derived.actions.purposes import WIDTH, parse_purpose

FACTORS = {
    "bonus 7 : 3": "3/10",
    "BONUS-2:7": "7/9",
    "BONUS ISSUE 6:1": "1/7",
    "Bonus1:8": "8/9",
    "AGM/BONUS 1:7": "7/8",
    "BON 1:1/DIV RS 2.50": "1/2",
    "DIV-RS 3/BONUS 1:6": "6/7",
    "FV SPLIT RS.10 TO RE.1": "1/10",
    "FVSPLT FRM RS 5 TO RS 2.5": None,
    "FV SPLT RS 5 TO RS 2.50": "1/2",
    "FVSPLIT RS 4 TO RS 2": "1/2",
    "FV SPLT FRM RS 10 TO RS 1": "1/10",
    "FVSPLT FRM RS 100 TO RE 1": "1/100",
    "Sub-Division Rs 8 To Rs 2": "1/4",
    "SPLIT RS10TORS4": "2/5",
    "BON 1:3/SPL RS 10 TO RS 5": "3/8",
    "FV SPL 10 TO 5/BON 1:4": "2/5",
    "CONSOLIDATN RS 2 TO RS 10": "5",
    "FV CONS FRM RE 1 TO RS 5": "5",
    "SPL DIV - RS 7 PER SH": "1",
    "INTDVSPDV": "1",
    "Spl-Rs10 To Rs2/Bon-1:1": "1/10",
    # Cut where another digit, or another action, may have followed.
    "FVSPLT FRM RS 100 TO RS 1": None,
    "AGM/DIV RS 2.50/BONUS 1:1": None,
    "CNSLDATN RS 10 TO RS 1000": None,
    "CONSOLIDATION RS 10 TO 10": None,
    "BONUS 1:1/FV SPLT FRM RS": None,
    "DIV RS 12.50 PER SHARE/BO": None,
    "DIV RS 2.50/BONUS 1:1/SPL": None,
    # More than the number of shares changes, or the words contradict each other.
    "BONUS 1:1/RIGHTS 1:5": None,
    "BONUS DEBENTURES 3:1": None,
    "BONUS 4:1 NCRPS": None,
    "BONUS PREF SH 2:1": None,
    "SCH OF ARR/BONUS 1:1": None,
    "CAP RED/CONS RS 1 TO RS 5": None,
    "FV SPLT FRM RS 2 TO RS 5": None,
    "BONUS 0:1": None,
    "BONUS 1.5:1": None,
    "BONUS 1:2.5": None,
    "SPLIT 1:5": None,
    "BONUS 1:1 CANCELLED": None,
    "": None,
}


@pytest.mark.parametrize(("text", "factor"), FACTORS.items())
def test_a_factor_is_right_or_missing(text, factor):
    assert parse_purpose(text).factor == (factor and Fraction(factor))


@pytest.mark.parametrize(
    "text",
    [
        "BONUS 11:125",
        "FV SPLT FRM RS 1000 TO RS 100",
        "FV SPLIT RS 100 TO RS 25",
        "BONUS 3:10/FV SPL 10 TO 2",
    ],
)
def test_no_cut_gives_a_wrong_factor(text):
    whole = parse_purpose(text + " " * WIDTH).factor
    assert whole
    for kept in range(3, len(text)):
        if kept != text.find("/"):  # then nothing shows that there was more
            assert parse_purpose(
                ("AGM/" + " " * WIDTH)[: max(0, WIDTH - kept)] + text[:kept][:WIDTH]
            ).factor in (None, whole)


def test_a_flag_tells_of_an_action_that_the_text_lacks():
    assert parse_purpose("AGM/DIV - RS 1.25 PER SHR").factor == 1
    assert parse_purpose("AGM/DIV - RS 1.25 PER SHR", has_bonus=True).factor is None
    assert parse_purpose("BONUS 1:9", has_rights=True).factor is None


@pytest.mark.parametrize(
    ("text", "rupees"),
    [
        ("DIV RS.3.25", 3.25),
        ("DIV RS 2/SPL DIV RS 3", 5),
        ("DIV RS 2/SPL DIV", None),
        ("DIV 20%", None),
        ("DIV RE.0.40", 0.4),
        ("ANNUAL GENERAL/DIV - RS 1", None),
        ("DIV RS 2 + RS 3", None),
        ("DIV RS 1,200", None),
    ],
)
def test_dividends(text, rupees):
    assert parse_purpose(text).dividend == (rupees and rupees * 10_000)


def test_nses_own_spellings(shared):
    for row in csv.DictReader((shared / "samples/actions/purposes.csv").read_text().splitlines()):
        found, factor, dividend = parse_purpose(row["purpose"]), row["price_factor"], row["dividend_rs"]
        expected = (
            row["kind"],
            Fraction(factor) if factor else None,
            Decimal(dividend) * 10_000 if dividend else None,
        )
        assert (found.kind, found.factor, found.dividend) == expected, row["purpose"]
