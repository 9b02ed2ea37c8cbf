import asyncio
import datetime as dt
from decimal import Decimal
from typing import NamedTuple, Optional

import pytest

from nsebus.avro.compatibility import breaks
from nsebus.avro.framing import AvroCodec
from nsebus.avro.rows import RowWriter
from nsebus.base.clock import IST
from nsebus.base.errors import SetupError
from nsebus.faust import App
from nsebus.faust.annotations import record_type


class Leg(NamedTuple):
    price: Decimal


class Everything(NamedTuple):
    text: str
    data: bytes
    flag: bool
    count: int
    ratio: float
    day: dt.date
    at: "dt.datetime | None"
    first: Leg
    legs: list[Leg]
    hedge: Optional[Leg] = None  # noqa: UP045


class Tree(NamedTuple):
    branches: "list[Tree]"


AT = dt.datetime(2025, 2, 3, 9, 15, 0, 7, IST)
SAMPLE = Everything("₹", b"\0", True, -(2**63), 0.5, AT.date(), AT, Leg(Decimal("1.05")), [Leg(10**30)])


def through_fastavro(record):
    made = record_type(type(record), "desk.every-thing")
    return AvroCodec(made.schema, 1).read(RowWriter(made.schema, 1).write(made.to_row(record)))


def test_a_stock_reader_gets_every_type_back():
    nested = {"first": {"price": Decimal("1.05")}, "legs": [{"price": 10**30}]}
    assert through_fastavro(SAMPLE) == SAMPLE._asdict() | nested
    assert through_fastavro(SAMPLE._replace(at=AT.replace(tzinfo=None)))["at"] == AT


@pytest.mark.parametrize(
    ("given", "kept"), [(Decimal(2) / 3, "0.6667"), (Decimal("-0.00025"), "-0.0002"), (0.1, "0.1000")]
)
def test_a_decimal_is_rounded_to_four_places(given, kept):
    assert str(through_fastavro(Leg(given))["price"]) == kept


@pytest.mark.parametrize(
    ("record", "said"),
    [
        (SAMPLE._replace(text=None), "Everything.text takes str, not NoneType"),
        (SAMPLE._replace(legs=[Leg("1")]), "Leg.price takes Decimal, not str"),
        (SAMPLE._replace(count=2**63), "64 bits"),
        (SAMPLE._replace(first=Leg(Decimal("NaN"))), "38 digits"),
        (SAMPLE._replace(first=Leg(10**34)), "38 digits"),
        (SAMPLE._asdict(), "takes Everything, not dict"),
    ],
)
def test_a_wrong_value_is_named(record, said):
    with pytest.raises((TypeError, ValueError), match=said):
        record_type(Everything, "a").to_row(record)


@pytest.mark.parametrize(
    ("made", "said"),
    [
        (dict, "no named tuple"),
        (Tree, "holds itself"),
        (NamedTuple("Odd", [("either", int | str)]), "Odd.either"),
        (NamedTuple("Odd", [("table", dict[str, int])]), "Odd.table is a dict"),
    ],
)
def test_a_class_that_avro_cannot_hold_is_refused(made, said):
    with pytest.raises(SetupError, match=said):
        record_type(made, "a")


def test_renaming_the_class_and_adding_a_nullable_field_are_compatible():
    class Renamed(NamedTuple):
        price: Decimal
        note: str | None

    assert not [*breaks(record_type(Leg, "a.b").schema, record_type(Renamed, "a.b").schema)]


@pytest.mark.parametrize(
    "name", ["fo.quote", "bars.7m", "raw.mine", "internal.schemas", "latest", "a b", "", "a..b"]
)
def test_a_sink_cannot_take_nsebuss_name_or_a_bad_one(name):
    with pytest.raises(SetupError, match=r"nsebus uses the name|cannot name a sink"):
        App("desk").sink(name, Leg)


def test_only_resuming_after_a_suspension_empties_the_agents_queues():
    async def left_after(*steps):
        app = App("desk")
        app.flow_control.resume()
        queue = app.FlowControlQueue(10, clear_on_resume=True)
        await queue.put("record")
        for step in steps:
            getattr(app.flow_control, step)()
        return queue.qsize()

    assert [asyncio.run(left_after("resume")), asyncio.run(left_after("suspend", "resume"))] == [1, 0]


def test_an_app_is_under_the_prefix_and_at_least_once(home):
    conf = App("desk").conf
    assert (conf.id, conf.web_enabled, conf.datadir.is_relative_to(home)) == ("nse.desk", False, True)
    with pytest.raises(SetupError, match="nsebus uses the name"):
        App("processors")
    with pytest.raises(SetupError, match="exactly_once"):
        App("desk", processing_guarantee="exactly_once")
