"""python -m chaos: exits 0 if the promises and the targets held, and 1 if not."""

import argparse
import logging
import os
import re
import shlex
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import chaos
from chaos.archive import run_archive_trials
from chaos.report import Report
from chaos.rig.cluster import running_cluster
from chaos.schedule import Round, schedule
from chaos.trial import run_trial
from chaos.unprotected import PROTECTIONS
from nsebus.base.errors import NsebusError


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m chaos", description=chaos.__doc__)
    parser.add_argument("--seed", type=int, nargs="+", default=[1], help="one run for each (default: 1)")
    parser.add_argument(
        "--brokers",
        type=int,
        nargs="+",
        choices=(1, 3),
        default=[1, 3],
        help="each seed runs on each (default: both)",
    )
    parser.add_argument("--faults", type=int, default=100, help="in each run (default: 100)")
    parser.add_argument("--repair", action="store_true", help="also load days badly, and put them right")
    parser.add_argument("--archive", action="store_true", help="instead, expire days and lose the cluster")
    parser.add_argument("--untimed", action="store_true", help="print the timings, but do not fail on them")
    parser.add_argument(
        "--without",
        choices=PROTECTIONS,
        help="remove this protection, and inject only the fault that it guards against; the run should fail",
    )
    arguments = parser.parse_args()
    if arguments.faults < 1:
        parser.error("--faults must be at least 1")
    return arguments


def _rounds(arguments: argparse.Namespace, seed: int, brokers: int) -> list[Round]:
    if arguments.without is None:
        return schedule(seed, arguments.faults, brokers=brokers, repair=arguments.repair)
    return [
        [PROTECTIONS[arguments.without].guards_against._replace(pick=at)] for at in range(arguments.faults)
    ]


def _machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{len(os.sched_getaffinity(0))} cores{f' ({model[1]})' if model else ''}"


def main() -> int:
    arguments, total, began = _arguments(), Report(), time.monotonic()
    for stop in (signal.SIGTERM, signal.SIGHUP):  # unwinding stops the brokers and unmounts the disks
        signal.signal(stop, signal.default_int_handler)
    logging.getLogger("nsebus.bus.strays").disabled = True  # the run writes them itself
    folder = Path(tempfile.mkdtemp(prefix="nsebus-chaos-"))
    print(f"The logs are under {folder}, and are kept if the run fails.", flush=True)
    if arguments.archive:
        return _verdict(run_archive_trials(folder, arguments.seed, arguments.faults), folder)
    for brokers in dict.fromkeys(arguments.brokers):
        with running_cluster(folder / f"brokers-{brokers}", brokers) as cluster:
            for number, seed in enumerate(dict.fromkeys(arguments.seed)):
                if number:
                    cluster.delete_topics()
                print(f"\nSeed {seed} on {'a single node' if brokers == 1 else 'three brokers'}", flush=True)
                logs, rounds = (
                    folder / f"brokers-{brokers}-run-{number + 1}",
                    _rounds(arguments, seed, brokers),
                )
                report = run_trial(cluster, logs, seed, rounds, arguments.without)
                print(*report.summary(), sep="\n", flush=True)
                total.add(report)
    command, minutes = shlex.join(["python", "-m", "chaos", *sys.argv[1:]]), (time.monotonic() - began) / 60
    print(f"\n## Measured\n\n`{command}` took {minutes:.0f} minutes on {_machine()}.")
    print(*total.summary(), *total.tables(), "", sep="\n")
    return _verdict(total.passes(timed=not arguments.untimed), folder)


def _verdict(has_passed: bool, folder: Path) -> int:
    if not has_passed:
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
