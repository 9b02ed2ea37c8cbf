"""Prints a security's daily bars in pandas, adjusted for bonuses and splits, with each day's return.

Without the adjustment, a 1:1 bonus would look like a fall of 50%.

python examples/adjusted_bars.py TCS-EQ --start 2025-01-01
"""

import argparse

from nsebus.client import history, topics


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instrument")
    parser.add_argument("--start", help="YYYY-MM-DD; the default is the first day that there is")
    parser.add_argument("--source", default="stockwise", help="each source has its own bars")
    given = parser.parse_args()

    table = history(topics.BARS_1D, [given.instrument], source=given.source, start=given.start, adjust=True)
    bars = table.to_pandas().set_index("trade_date")[["open", "high", "low", "close", "volume"]]
    bars["return_pct"] = 100 * bars["close"].pct_change()
    print(bars.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
