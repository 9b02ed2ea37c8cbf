"""Reports the filings in which the promoters' stake moved. It uses asyncio, and resumes where it stopped.

python examples/shareholding_watcher.py --points 0.5
"""

import argparse
import asyncio
from contextlib import suppress
from datetime import date

from nsebus.client import subscribe_async, topics


async def watch(points: float, group: str, end: str | None) -> None:
    # A filing is published again as its tables come in, so only a new figure is news.
    reported: dict[tuple[str, date], float] = {}
    async with subscribe_async(topics.SHAREHOLDING, group=group, latest=True, end=end) as filings:
        async for filing in filings:
            change, key = filing.promoter_pct_change, (filing.symbol, filing.as_on_date)
            if not filing.reconciled or change is None or abs(change) < points or reported.get(key) == change:
                continue
            reported[key] = change
            print(
                f"{filing.symbol}: promoters hold {filing.promoter_pct:.2f}% on {filing.as_on_date}, "
                f"{change:+.2f} points since {filing.previous_as_on_date}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Reports the filings in which the promoters' stake moved.")
    parser.add_argument("--points", type=float, default=0.5, help="the least change, in percentage points")
    parser.add_argument("--group", default="shareholding-watcher", help="the name under which it resumes")
    parser.add_argument("--to", dest="end", help="end stops it once it has caught up")
    with suppress(KeyboardInterrupt):
        asyncio.run(watch(**vars(parser.parse_args())))
