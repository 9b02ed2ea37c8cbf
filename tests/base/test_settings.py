import os
from datetime import date, datetime, time
from pathlib import Path

import pytest

from nsebus.base.calendar import SourceCalendar
from nsebus.base.clock import IST, ist_micros, to_micros, trade_date_at
from nsebus.base.errors import SetupError
from nsebus.base.settings import load_settings
from nsebus.base.settings.loading import to_environment

TOML = """
prefix = "desk"
[sources.fo]
addresses = ["localhost:9"]
[sources.Late-One]
feed = "snapshot"
root = "/CM05"
[calendar]
holidays = [2024-11-01, 2024-11-15]
[[calendar.sessions]]
date = 2024-11-01
open = "18:00"
close = "19:00"
"""


def load(text, encoding="utf-8"):
    Path("nsebus.toml").write_bytes(text.encode(encoding))
    return load_settings()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_a_byte_order_mark_and_other_line_ends(encoding, end):
    assert load(f"# caf\u00e9{TOML}".replace("\n", end), encoding) == load(TOML)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_another_encoding_is_named_as_the_fault(encoding):
    with pytest.raises(SetupError, match="is not in UTF-8"):
        load(f"# caf\u00e9{TOML}", encoding)


def test_the_environment_wins(monkeypatch):
    monkeypatch.setenv("NSEBUS_PARTITIONS", "4")
    monkeypatch.setenv("NSEBUS_SOURCES__LATE_ONE__ADDRESSES", '["localhost:22"]')
    monkeypatch.setenv("NSEBUS_KAFKA_PORT", "set by Kubernetes")
    settings = load(TOML)
    late = settings.sources["Late-One"]
    assert (settings.partitions, late.addresses, late.file_interval) == (4, ("localhost:22",), 300)


def test_a_child_gets_exactly_its_parents_settings(monkeypatch):
    settings = load(TOML)
    monkeypatch.setenv("NSEBUS_KAFKA__USER", "not the parent's")
    monkeypatch.setattr(os, "environ", to_environment(settings))
    assert load_settings() == settings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("partitons = 3", "unknown setting partitons; did you mean partitions"),
        ("[sources.fo]\nadresses = []", "sources.fo.adresses; did you mean addresses"),
        ("[sources.x]\nfead = 'fo'", "did you mean feed?"),
        ("[sources.x]", "sources.x.feed is missing"),
        ("[sources.fo]\naddresses = ['nse']", "host:port"),
        ("[sources.fo]\ntransport = 'sftp'", "use tcp or multicast"),
        ("[sources.fo]\nhours = {open = '09:00Z', close = '10:00'}", "without a zone"),
        ("[sources.'../x']\nfeed = 'fo'", "no valid name"),
        ("partitions = 'many'", "valid integer"),
        ("prefix = ", "line 1"),
        ("[sources.fo]\npassword = 'hunter2'", "password_env"),
        ("[kafka.options]\n'sasl.password' = 'hunter2'", "password_env"),
        ("kafka.timeout_seconds = 3601", "less than or equal to 3600"),
        ("kafka.retention.raw_days = inf", "finite"),
        ("sources.fo.retry_seconds = 1e300", "less than or equal to 86400"),
    ],
)
def test_a_mistake_gets_one_line(text, message):
    with pytest.raises(SetupError) as error:
        load(text + "\n")
    assert message in str(error.value)
    assert "\n" not in str(error.value) and "hunter2" not in str(error.value)


@pytest.mark.parametrize(
    "variable", ["NSEBUS_PARTITION", "NSEBUS_KAFKA_BOOTSTRAP_SERVERS", "NSEBUS_KAFKA__USR"]
)
def test_a_mistyped_variable_is_noticed(variable, monkeypatch):
    monkeypatch.setenv(variable, "1")
    with pytest.raises(SetupError, match="did you mean"):
        load_settings()


def test_the_trade_date_turns_at_four():
    moments = [datetime(2024, 11, 12, *at, tzinfo=IST) for at in ((3, 59), (4, 0))]
    assert [trade_date_at(to_micros(moment)).day for moment in moments] == [11, 12]


@pytest.mark.parametrize(
    ("day", "at", "is_open"),
    [(11, 10, True), (11, 9, False), (9, 10, False), (15, 10, False), (1, 10, False), (1, 18, True)],
)
def test_hours_holidays_and_special_sessions(day, at, is_open):
    settings = load(TOML)
    calendar = SourceCalendar(settings, "fo", settings.source("fo"))
    assert calendar.is_open(ist_micros(date(2024, 11, day), time(at))) == is_open
