from dataclasses import replace
from datetime import date, datetime, timedelta

import pytest

from nsebus.base.clock import IST
from nsebus.diagnostics.status.problems import problems_in
from nsebus.diagnostics.status.report import DeadLetters, GapReport, Lag, Receiver, Report, SourceReport
from nsebus.diagnostics.status.screen import draw
from nsebus.runtime.terminal import show

AT = datetime(2024, 11, 11, 10, tzinfo=IST)
LIVE = Receiver("east", AT - timedelta(seconds=2), last_data=AT - timedelta(seconds=3))
DEAD = Receiver("west", AT - timedelta(minutes=5))
WELL = Report(AT, "kafka:9092", "nse", 8, [], [4, 4], 1, Lag(900), {"decode": None})


def with_fo(**fields):
    return replace(
        WELL, sources=[SourceReport("fo", **{"needs_receiver": True, "receivers": [LIVE]} | fields)]
    )


def letters(minutes_ago, explanation="FN fails its checksum"):
    return DeadLetters({"CHECKSUM": 2}, explanation, AT - timedelta(minutes=minutes_ago))


@pytest.mark.parametrize(
    "report",
    [
        with_fo(lag=Lag(50)),
        with_fo(receivers=[LIVE, DEAD]),
        with_fo(receivers=[DEAD], needs_receiver=False),
        with_fo(dead_letters=letters(61)),
    ],
)
def test_what_costs_no_data_is_no_problem(report):
    assert problems_in(report) == []


@pytest.mark.parametrize(
    ("report", "said"),
    [
        (with_fo(receivers=[]), "fo: no receiver reports; run nsebus receive fo"),
        (with_fo(receivers=[replace(DEAD, problem="login refused")]), "(it last said: login refused)"),
        (with_fo(receivers=[replace(LIVE, connected=False, problem="stopped")]), "east has stopped"),
        (with_fo(receivers=[replace(LIVE, problem="disk full; make room")]), "fo: disk full; make room"),
        (with_fo(receivers=[replace(LIVE, connected=False)]), "east has not connected"),
        (with_fo(receivers=[replace(LIVE, silent=True)]), "silent within its hours"),
        (
            with_fo(gaps=[GapReport(date(2024, 11, 11), "fo", *span) for span in ((5, 5), (7, 9))]),
            "4 missing on 2024-11-11 (fo sequence number 5, fo sequence numbers 7-9)",
        ),
        (with_fo(dead_letters=letters(59)), "FN fails its checksum"),
        (with_fo(lag=Lag(1, overdue=True)), "raw records have waited over 60 s"),
        (replace(with_fo(lag=Lag(1, overdue=True)), decoders=[]), "no decoder is running"),
        (replace(WELL, decoders=[3, 0]), "5 of 8 shards have no decoder"),
        (replace(WELL, processors=0), "no processor is running"),
        (replace(WELL, processor_lag=Lag(1, overdue=True)), "decoded records have waited"),
        (replace(WELL, services={"decode": "not answering"}), "decode: not answering; read logs/decode.log"),
    ],
)
def test_each_fault_is_one_problem(report, said):
    (problem,) = problems_in(report)
    assert said in problem


def test_the_screen_marks_a_stale_receiver_and_shows_a_feeds_text_as_text(capsys):
    report = with_fo(receivers=[LIVE, DEAD], dead_letters=letters(1, "[/bold] \x1b[2J:smile:"))

    show(draw(report, problems_in(report)))

    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {"fo east connected 3 s ago - 0 bytes", "fo west stale 5 min - - 0 bytes"} <= set(lines)
    assert "the latest: [/bold] [2J:smile:;" in lines[-1]
