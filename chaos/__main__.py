"""python -m chaos: exits 0 if the promises and the targets held, and 1 if not."""

import argparse
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import chaos
from chaos.report import Report
from chaos.rig.cluster import running_cluster
from chaos.schedule import Blow, Round, schedule
from chaos.trial import run_trial
from chaos.unprotected import PROTECTIONS
from nsebus.base.errors import NsebusError


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m chaos", description=chaos.__doc__)
    parser.add_argument("--seed", type=int, nargs="+", default=[1], help="one run for each (default: 1)")
    parser.add_argument("--faults", type=int, default=25, help="in each run; 25 take in every kind (default)")
    parser.add_argument("--untimed", action="store_true", help="print the timings, but do not fail on them")
    parser.add_argument(
        "--without",
        choices=PROTECTIONS,
        help="remove this protection, and strike only with the fault that it guards against; it should fail",
    )
    arguments = parser.parse_args()
    if arguments.faults < 1:
        parser.error("--faults must be at least 1")
    return arguments


def _rounds(seed: int, faults: int, without: str | None) -> list[Round]:
    if without is None:
        return schedule(seed, faults)
    return [[Blow(PROTECTIONS[without].guards_against, pick=pick)] for pick in range(faults)]


def main() -> int:
    arguments, total = _arguments(), Report()
    for stop in (signal.SIGTERM, signal.SIGHUP):  # unwinding stops the brokers and unmounts the disks
        signal.signal(stop, signal.default_int_handler)
    folder = Path(tempfile.mkdtemp(prefix="nsebus-chaos-"))
    print(f"Starting three brokers. The logs are under {folder}, and are kept if the run fails.", flush=True)
    with running_cluster(folder) as cluster:
        for number, seed in enumerate(arguments.seed, 1):
            print(f"\nSeed {seed}", flush=True)
            rounds = _rounds(seed, arguments.faults, arguments.without)
            report = run_trial(cluster, folder / f"run-{number}", seed, rounds, arguments.without)
            print(*report.lines(), sep="\n", flush=True)
            total.add(report)
            cluster.delete_topics()
    if len(arguments.seed) > 1:
        print("\nIn all", *total.lines(), sep="\n")
    if not total.passes(timed=not arguments.untimed):
        print("FAILED")
        return 1
    shutil.rmtree(folder)
    print("PASSED")
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except NsebusError as error:
        print(f"chaos: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
