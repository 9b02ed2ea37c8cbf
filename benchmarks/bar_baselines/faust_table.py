"""Bars from a plain Faust agent: one table write for a trade, and changed bars sent once a second."""

import asyncio
import os
import time
from typing import Any

import faust
from plain_bars import INTERVALS, JOB, NO_TRADE, Meter, extend, read_quote, trade_in


async def main() -> None:
    app = faust.App(
        JOB["group"],
        broker=f"kafka://{JOB['servers']}",
        datadir=JOB["folder"],
        web_enabled=False,
        topic_disable_leader=True,
    )
    output = app.topic(JOB["output"], value_serializer="json")
    table = app.Table("instruments", partitions=JOB["partitions"])
    changed: dict[str, Any] = {}
    meter = Meter()

    def add(instrument: str, quote: Any) -> None:
        state = table.get(instrument) or {"last": NO_TRADE, "bars": {}}
        if counted := trade_in(quote, state["last"]):
            trade, state["last"] = counted
            for interval, length in INTERVALS.items():
                start, bar = trade["time"] // length * length, state["bars"].get(interval)
                bar = extend(bar, trade) if bar and bar["start"] == start else trade | {"start": start}
                state["bars"][interval] = changed[f"{instrument}|{interval}|{start}"] = bar
            table[instrument] = state

    @app.agent(app.topic(JOB["input"], key_serializer="raw", value_serializer="raw"))
    async def bars(stream: Any) -> None:
        sent_at = time.monotonic()
        async for value in stream:
            quote = read_quote(value)
            add(quote["instrument"], quote)
            if (last := meter.count()) or time.monotonic() - sent_at > 1:
                for key, bar in changed.items():
                    await output.send(key=key, value=bar)
                changed.clear()
                sent_at = time.monotonic()
            if last:
                await app.producer.flush()
                meter.report()
                os._exit(0)  # Faust's own stop can wait for ever on the events that are left

    await app.start()
    await app.wait_until_stopped()


asyncio.run(main())
