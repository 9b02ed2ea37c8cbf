from datetime import date, time

import pytest

from nsebus.base.calendar import SourceCalendar
from nsebus.base.clock import ist_micros, to_datetime
from nsebus.base.errors import SetupError
from nsebus.base.settings import parse_settings
from nsebus.diagnostics.doctor.examination import check_calendar
from nsebus.diagnostics.doctor.findings import ConcernError


def calendar(feed="fo", **settings):
    parsed = parse_settings(settings)
    return SourceCalendar(parsed, feed, parsed.source(feed))


def hours(of, day):
    return " ".join(
        f"{to_datetime(at):%H:%M}" for each in of.sessions(date.fromisoformat(day)) for at in each
    )


def sessions(day, *times, **more):
    return [{"date": day, "open": each[0], "close": each[1], **more} for each in times]


@pytest.mark.parametrize(
    ("feed", "day", "expected"),
    [
        ("fo", "2026-07-31", "09:15 15:30"),
        ("fo", "2026-08-03", "09:15 15:40"),
        ("stockwise", "2026-08-03", "09:15 15:30"),
        ("snapshot", "2024-05-18", "09:15 10:00 11:30 12:30"),
        ("fo", "2025-10-21", "13:45 14:45"),
        ("corporate-v1", "2025-10-21", "08:00 19:00"),
    ],
)
def test_the_hours_are_known_by_date(feed, day, expected):
    assert hours(calendar(feed), day) == expected


def test_the_settings_outrank_the_table_and_a_sources_own_outrank_the_rest():
    day = "2024-05-18"
    general = sessions(day, ("13:00", "14:00"), ("9:15", "10:00"), ("9:30", "10:30"))
    both = {"sessions": general + sessions(day, ("11:00", "12:00"), sources=["fo"])}
    assert hours(calendar("snapshot", calendar=both), day) == "09:15 10:30 13:00 14:00"
    assert hours(calendar("fo", calendar=both), day) == "11:00 12:00"
    own = {"fo": {"hours": {"open": "9:00", "close": "16:00"}}}
    assert hours(calendar(sources=own), "2026-08-03") == "09:00 16:00"


def test_a_time_without_quotes_is_refused_with_the_right_spelling():
    with pytest.raises(SetupError, match="in quotes"):
        parse_settings({"sources": {"fo": {"hours": {"open": 9.15, "close": "15:30"}}}})


@pytest.mark.parametrize(
    ("day", "settings", "trades"),
    [
        ("2024-11-14", {}, True),
        ("2024-11-15", {}, False),  # from the package
        ("2024-11-20", {}, False),  # which lacks this one
        ("2027-01-26", {}, False),  # fixed, in a year that no package has
        ("2027-01-27", {}, True),
        ("2025-02-01", {}, True),  # a Saturday
        ("2025-02-01", {"holidays": ["2025-02-01"]}, False),
        ("2024-11-15", {"sessions": sessions("2024-11-15", ("9:15", "15:30"))}, True),
    ],
)
def test_holidays(day, settings, trades):
    assert calendar(calendar=settings).is_open(ist_micros(date.fromisoformat(day), time(10))) == trades


def test_the_market_is_closed_between_two_sessions():
    day = date(2024, 3, 2)
    assert [calendar().is_open(ist_micros(day, time(hour, 30))) for hour in (9, 10, 11)] == [
        True,
        False,
        True,
    ]


def test_doctor_warns_when_the_next_month_is_not_covered():
    def check(today, **settings):
        return check_calendar(parse_settings({"calendar": settings}).calendar, date.fromisoformat(today))

    assert "2026-10-02" in check("2026-09-01")
    with pytest.raises(ConcernError, match="only 1 of 2027's"):
        check("2026-12-10", holidays=["2027-01-26", "2027-03-22"])
    assert check("2026-12-10", holidays=[f"2027-{month:02}-10" for month in range(3, 12)])
    with pytest.raises(ConcernError, match="2026-11-08"):
        check("2026-10-20")
    assert check("2026-10-20", sessions=sessions("2026-11-08", ("18:00", "19:00")))
