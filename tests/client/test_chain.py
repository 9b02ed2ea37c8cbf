import json
from datetime import date, datetime, timedelta
from decimal import Decimal

import pytest

from nsebus.client import SetupError, option_chain
from nsebus.client.chain import build_chain
from nsebus.client.records.common import Latest, LatestOpenInterest
from tests.processors.support import Tape, at
from tests.support.records import DAY, publish

NEAR, FAR, FRIDAY = date(2024, 11, 28), date(2024, 12, 26), date(2024, 11, 8)


def option(strike, kind, expiry=NEAR, symbol="TCS", **more):
    name = f"{symbol}{expiry:%d%b%y}{strike}{kind}".upper()
    identity = {"instrument": name, "symbol": symbol, "expiry_date": expiry, "option_type": kind}
    return identity | {"strike_price": Decimal(strike), "source": "fo", "trade_date": DAY} | more


def test_a_chain_has_every_strike_and_only_todays_prices(bus, nsebus):
    def send(topic, *records):
        publish(bus, topic, [each | {"key": f"{each['source']}|{each['instrument']}"} for each in records])

    traded = {"last_price": Decimal("12.5"), "total_quantity": 1500, "bid_price": Decimal(12)}
    send("instruments", option(4200, "CE"), option(4000, "PE", FAR), option(1, "CE", symbol="TCSX"))
    send("latest", option(4000, "CE", **traded), option(900, "PE", **traded, trade_date=FRIDAY))
    send(
        "latest",
        option(4000, "PE", **traded | {"total_quantity": 0}),
        option(1, "CE", FRIDAY, trade_date=FRIDAY),
    )
    send(
        "latest-open-interest",
        option(4000, "CE", open_interest=3000, open_interest_change=-75),
        option(900, "PE", open_interest=50, open_interest_change=25, trade_date=FRIDAY),
    )
    chain = option_chain("TCS", settings=bus.settings)
    assert (chain.expiry_date, chain.expiry_dates, chain[-4:]) == (NEAR, [NEAR, FAR], (3000, 50, 1500, 0))
    assert [(price, call and call[1:5], put and put[1:5]) for price, call, put in chain.strikes] == [
        (900, None, (50, 0, None, None)),
        (4000, (3000, -75, 1500, Decimal("12.5")), (None, None, 0, None)),
        (4200, (None, None, None, None), None),
    ]
    lines = nsebus.run("chain", "TCS", bus=bus).stdout.splitlines()
    assert " ".join(lines[4].split()) == "3,000 -75 1,500 12.50 12.00 - 4000.00 12.00 - - 0 - -"
    [far] = nsebus.records("chain", "TCS", "--expiry", FAR, "--json", bus=bus)
    assert [(each["strike_price"], each["put"]["instrument"]) for each in far["strikes"]] == [
        ("4000.0000", "TCS26DEC244000PE")
    ]
    send("instruments", option(4200, "CE", source="backup"))
    assert option_chain("TCS", source="fo", settings=bus.settings) == chain
    for arguments, source, says in (
        (["tcs"], None, "did you mean TCS"),
        (["TCS"], None, "from backup and fo"),
        (["TCS", "2024-11-29"], "fo", "use 2024-11-28, 2024-12-26"),
        (["TCS", "soon"], "fo", "no expiry date"),
    ):
        with pytest.raises(SetupError, match=says):
            option_chain(*arguments, source=source, settings=bus.settings)


@pytest.mark.parametrize("name", ["BANKNIFTY_2021-05-17_153000", "NIFTY_2025-08-05_135923"])
def test_nses_own_chain_comes_back_from_the_processors(shared, name):
    page = json.loads((shared / f"samples/chains/{name}.json").read_text(), parse_float=Decimal)
    symbol, today, tape, legs = name.split("_")[0], date.fromisoformat(name.split("_")[1]), Tape(), {}
    for row in page["records"]["data"]:
        expiry = datetime.strptime(row["expiryDate"], "%d-%b-%Y").date()  # noqa: DTZ007
        legs |= {(expiry, row["strikePrice"], kind): row[kind] for kind in ("CE", "PE") if kind in row}
    for (expiry, strike, kind), leg in legs.items():
        fields = option(strike, kind, expiry, symbol, trade_date=today, ts_event=at("10:00:00", today))
        before = leg["openInterest"] - leg["changeinOpenInterest"]
        tape.contract("fo.eod", **fields | {"trade_date": today - timedelta(1)}, open_interest=before)
        tape.contract("fo.open-interest", **fields, open_interest=leg["openInterest"])
        if volume := leg["totalTradedVolume"]:
            tape.contract("fo.quote", **fields, last_price=leg["lastPrice"], total_quantity=volume)
    derived = tape.derive()
    quotes = [Latest(**each) for each in derived.of("latest")]
    chain = build_chain(
        symbol, quotes + [LatestOpenInterest(**each) for each in derived.of("latest-open-interest")]
    )
    assert chain[-4:] == tuple(
        page["filtered"][kind][total] for total in ("totOI", "totVol") for kind in ("CE", "PE")
    )
    assert [
        (strike.strike_price, kind, leg.open_interest, leg.open_interest_change, leg.last_price)
        for strike in chain.strikes
        for kind, leg in (("CE", strike.call), ("PE", strike.put))
        if leg
    ] == [
        (
            *key[1:],
            leg["openInterest"],
            leg["changeinOpenInterest"],
            leg["lastPrice"] if leg["totalTradedVolume"] else None,
        )
        for key, leg in sorted(legs.items())
        if key[0] == min(legs)[0]
    ]
