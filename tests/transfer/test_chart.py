from datetime import datetime, timedelta
from decimal import Decimal

from nsebus.base.clock import IST
from nsebus.client.records.common import Bar
from nsebus.transfer.candles import draw
from tests.support.records import blank


def bar(minute, opening, close, day=11, **more):
    start = datetime(2024, 11, day, 9, 15, tzinfo=IST) + timedelta(minutes=minute)
    times = {
        "trade_date": start.date(),
        "start": start,
        "end": start + timedelta(minutes=5),
        "interval": "5m",
    }
    prices = {
        "open": opening,
        "high": max(opening, close) + 1,
        "low": min(opening, close) - 1,
        "close": close,
    }
    return Bar(**blank("bars.5m") | times | {name: Decimal(price) for name, price in prices.items()} | more)


def test_candles_stand_where_their_times_are_and_partial_ones_are_marked():
    bars = [bar(0, 10, 12, volume=5), bar(15, 12, 11, volume=7, partial=True), bar(0, 11, 11, 12, volume=1)]
    prices, volumes = draw(bars).axes
    *bodies, mark = prices.patches
    assert [(round(each.get_center()[0]), each.get_y(), each.get_height()) for each in bodies] == [
        (0, 10, 2),
        (3, 12, -1),
        (4, 11, 0),
    ]
    assert (mark.get_x(), mark.get_width()) == (2.5, 1)
    assert [each.get_height() for each in volumes.patches[:3]] == [5, 7, 1]


def test_an_index_has_no_volume_and_a_name_is_never_read_as_markup(tmp_path):
    figure = draw([bar(0, 10, 10, instrument=r"$\unknown$")])
    figure.savefig(tmp_path / "index.png")
    assert len(figure.axes) == 1
