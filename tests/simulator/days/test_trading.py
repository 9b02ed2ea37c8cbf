from nsebus.base.clock import MINUTE, SECOND
from nsebus.simulator.days.trading import Candle, Traded, TradingHours

OPEN = 225 * MINUTE  # not on the hour, as 09:15 is not
SESSION = TradingHours(OPEN, OPEN + 375 * MINUTE)


def traded(*trades):
    account = Traded(SESSION, previous_close=90)
    for seconds, price, quantity in trades:
        account.trade(OPEN + seconds * SECOND, price, quantity)
    return account


def test_bars_are_laid_from_the_open_and_take_in_the_pre_open():
    account = traded((-420, 100, 1), (59, 120, 2), (60, 80, 3), (3599, 95, 1), (3600, 105, 4))

    assert account.bars(1)[OPEN] == Candle(100, 120, 100, 120, 3, 340)
    assert account.bars(60) == {
        OPEN: Candle(100, 120, 80, 95, 7, 675),
        OPEN + 60 * MINUTE: Candle(105, 105, 105, 105, 4, 420),
    }
    assert account.day == Candle(100, 120, 80, 105, 11, 1095)


def test_the_official_close_averages_the_last_half_hour():
    assert traded((345 * 60 - 1, 900, 50), (345 * 60, 100, 3), (374 * 60, 200, 1)).official_close == 125
    assert traded((0, 100, 1), (60, 110, 1)).official_close == 110
