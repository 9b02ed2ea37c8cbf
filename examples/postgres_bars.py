"""Keeps a PostgreSQL table equal to `bars.1m`, through fills, retractions and its own crashes.

pip install "psycopg[binary]"
python examples/postgres_bars.py postgresql://localhost/market
"""

import sys
import time

import psycopg

from nsebus.client import subscribe, topics

CREATE = """
create table if not exists bars_1m (
    key text primary key, source text, instrument text, start timestamptz,
    open numeric, high numeric, low numeric, close numeric, volume bigint, partial boolean, closed boolean
)"""
FIELDS = ("source", "instrument", "start", "open", "high", "low", "close", "volume", "partial", "closed")
UPSERT = """
insert into bars_1m values (%s, %s, %s, %s, %s, %s, %s, %s, %s, %s, %s)
on conflict (key) do update set (open, high, low, close, volume, partial, closed) = (
    excluded.open, excluded.high, excluded.low, excluded.close,
    excluded.volume, excluded.partial, excluded.closed
)"""
COMMIT_SECONDS = 1


def keep(url: str) -> None:
    with psycopg.connect(url) as database:

        def delete(key: str) -> None:
            database.execute("delete from bars_1m where key = %s", [key])

        database.execute(CREATE)
        database.commit()
        # Each start replaces the table in one transaction. Going on from a saved position would miss a
        # tombstone that Kafka compacted away while this was down.
        database.execute("delete from bars_1m")
        with subscribe(topics.BARS_1M, latest=True, on_delete=delete) as bars:
            commit_at = 0.0
            while True:
                bar = bars.poll(COMMIT_SECONDS)
                if bar is not None:
                    database.execute(UPSERT, [bars.key, *(getattr(bar, name) for name in FIELDS)])
                if bars.caught_up and time.monotonic() >= commit_at:
                    database.commit()
                    commit_at = time.monotonic() + COMMIT_SECONDS


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: postgres_bars.py DATABASE_URL")
    keep(sys.argv[1])
