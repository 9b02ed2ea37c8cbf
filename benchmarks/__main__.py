"""Prints a table in Markdown, and exits 1 if a row misses its target."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

from benchmarks import (
    archive,
    cold_start,
    decoder,
    fairness,
    gateway,
    history,
    identity,
    large_files,
    latency,
    memory,
    pipeline,
    processor,
    repair,
    subscriber,
    transcoding,
)
from benchmarks.report import HEADING, to_markdown
from benchmarks.rig import Rig
from nsebus.runtime.logs import configure_logs

GROUPS = {
    "streams": pipeline.streams_rows,
    "cold": cold_start.rows,
    "transcoding": transcoding.rows,
    "decoder": decoder.rows,
    "slow-link": decoder.slow_link_rows,
    "processor": processor.rows,
    "bars": pipeline.bar_rows,
    "receiver": pipeline.receiver_rows,
    "pipeline": pipeline.whole_rows,
    "latency": latency.rows,
    "backlog": latency.backlog_rows,
    "client": pipeline.client_rows,
    "ordered": subscriber.ordered_rows,
    "ordered-memory": subscriber.ordered_memory_rows,
    "chain": subscriber.chain_rows,
    "history": history.year_rows,
    "archive": archive.rows,
    "identity": identity.rows,
    "gateway": gateway.rows,
    "fairness": fairness.rows,
    "memory": memory.rows,
    "state": pipeline.state_rows,
    "repair": repair.rows,
    "files": large_files.rows,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"default: {' '.join(GROUPS)}")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--quotes", type=int, default=1_000_000, help="in the simulated day")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - GROUPS.keys():
        parser.error(f"there is no group {unknown.pop()}")
    configure_logs("bench")  # to standard error, away from the table
    misses = 0
    print(HEADING)
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), arguments.quotes, arguments.runs) as rig:
        os.environ["NSEBUS_HOME"] = folder
        for group in arguments.groups or GROUPS:
            for row in GROUPS[group](rig):
                print(to_markdown(row), flush=True)
                misses += not row.holds
    sys.exit(bool(misses))


if __name__ == "__main__":
    main()
