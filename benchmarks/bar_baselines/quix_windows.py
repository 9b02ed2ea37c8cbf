"""Bars from Quix Streams: a stateful step finds the trades, and a tumbling window makes each interval.

It publishes a bar only once, when it has closed, which is less than nsebus publishes.
"""

from functools import partial
from typing import Any

from plain_bars import INTERVALS, JOB, NO_TRADE, Meter, extend, read_quote, trade_in
from quixstreams import Application, State

app = Application(
    JOB["servers"],
    consumer_group=JOB["group"],
    auto_offset_reset="earliest",
    producer_extra_config={"linger.ms": 50},  # as nsebus has it
    state_dir=JOB["folder"],
    loglevel="WARNING",
)
output = app.topic(JOB["output"], key_serializer="str")
meter = Meter()


def find_trade(value: bytes, state: State) -> Any:
    if meter.count():
        app.stop()
    if counted := trade_in(read_quote(value), state.get("last", NO_TRADE)):
        state.set("last", counted[1])
        return counted[0]
    return None


def publishable(interval: str, window: Any, key: str, _timestamp: int, _headers: Any) -> Any:
    return window["value"] | {"key": f"{key}|{interval}|{window['start']}"}


quotes = app.dataframe(app.topic(JOB["input"], key_deserializer="str", value_deserializer="bytes"))
trades = quotes.apply(find_trade, stateful=True).filter(bool).set_timestamp(lambda trade, *_: trade["time"])
for interval, length in INTERVALS.items():
    bars = trades.tumbling_window(length, name=interval).reduce(extend, dict).final()
    bars.apply(partial(publishable, interval), metadata=True).to_topic(output, key=lambda bar: bar["key"])
app.run()
meter.report()
