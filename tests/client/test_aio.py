import asyncio

import pytest

from nsebus.client import SetupError, subscribe_async, topics
from tests.support.records import NAMES, publish, quotes


def test_waiting_leaves_the_loop_free_and_a_cancelled_wait_loses_nothing(bus):
    options = {"settings": bus.settings, "group": bus.topic("desk")}

    async def read():
        async with subscribe_async(topics.FO_QUOTE, **options) as subscription:
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(anext(subscription), 0.01)
            publish(bus, "fo.quote", quotes(5, instrument=NAMES[0]))
            first = [(await anext(subscription)).sequence for _ in range(2)]
            await subscription.commit()
        async with subscribe_async(topics.FO_QUOTE, end="end", **options) as subscription:
            rest = [quote.sequence async for quote in subscription]
        with pytest.raises(SetupError, match="did you mean"):
            await subscribe_async("fo.qoute", **options).__aenter__()
        return first, rest

    assert asyncio.run(read()) == ([1, 2], [3, 4, 5])
