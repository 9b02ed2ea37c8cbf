"""Says when a contract trades through a price.

python examples/price_alert.py NIFTY26DEC24FUT 24000
"""

import argparse
from contextlib import suppress
from decimal import Decimal

from nsebus.client import subscribe, topics


def watch(instrument: str, level: Decimal, start: str, end: str | None) -> None:
    was_above = None
    with subscribe(topics.FO_QUOTE, instruments=[instrument], start=start, end=end) as quotes:
        for quote in quotes:
            # A late quote is older than those before it, and until the first trade the price is yesterday's.
            if quote.late or not quote.total_quantity or quote.last_price is None:
                continue
            is_above = quote.last_price >= level
            if was_above is not None and is_above != was_above:
                moved = "rose to" if is_above else "fell to"
                at = quote.ts_event or quote.ts_recv
                print(f"{at:%H:%M:%S} {instrument} {moved} {quote.last_price:.2f}", flush=True)
            was_above = is_above


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Says when a contract trades through a price.")
    parser.add_argument("instrument")
    parser.add_argument("level", type=Decimal)
    parser.add_argument(
        "--from", dest="start", default="end", help="start, an offset or a time; default: now"
    )
    parser.add_argument("--to", dest="end", help="end, an offset or a time; default: never")
    with suppress(KeyboardInterrupt):
        watch(**vars(parser.parse_args()))
