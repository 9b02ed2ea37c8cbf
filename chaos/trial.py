"""One run: strike the faults, end the day, run the same raw records cleanly, and check."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from confluent_kafka import Message

from chaos import stock
from chaos.checker import Evidence, Finding, Frame, Kind, Output, check
from chaos.report import Report
from chaos.rig.cluster import Cluster
from chaos.rig.pipeline import DECODE, PROCESS, RECEIVE, SOURCE, Pipeline, provisioned
from chaos.rig.services import Fleet, Stop
from chaos.schedule import Round
from chaos.striker import Striker
from chaos.waiting import PATIENCE_SECONDS, StuckError, wait_for
from nsebus.bus.cluster import Bus
from nsebus.transfer.waiting import wait_until_flushed

_SECONDS_A_ROUND = 25


def run_trial(
    cluster: Cluster, folder: Path, seed: int, rounds: Sequence[Round], without: str | None = None
) -> Report:
    """The folder gets the logs, and its name is the topics' prefix."""
    report = Report()
    with ExitStack() as closing_:
        try:
            pipeline = Pipeline(cluster, folder, closing_, seed, _SECONDS_A_ROUND * len(rounds), without)
            closing_.callback(lambda: report.findings.extend(pipeline.fleet.crashes))
            striker = Striker(pipeline)
            report.timings = striker.timings
            pipeline.settle()
            for round_ in rounds:
                print(f"{time.strftime('%X')} {'; '.join(blow.fault for blow in round_)}", flush=True)
                striker.strike(round_)
                pipeline.settle()
                report.counts["faults"] += len(round_)
            print(f"{time.strftime('%X')} end the day, and check", flush=True)
            evidence = _gather(pipeline, striker, folder)
        except StuckError as error:
            report.findings.append(Finding(Kind.STUCK, str(error)))
            return report
    report.findings += check(evidence)
    report.counts["frames spooled"] = len(evidence.spooled)
    report.counts["held for a full disk"] = len(evidence.held)
    report.counts["records decoded"] = len(evidence.output.decoded)
    report.counts["derived"] = len(evidence.output.derived)
    report.counts["aborted"] = len(evidence.aborted)
    return report


def _gather(pipeline: Pipeline, striker: Striker, folder: Path) -> Evidence:
    bus, fleet = pipeline.bus, pipeline.fleet
    spooled = _end_day(pipeline)
    striker.timings.stops += _retire(fleet, RECEIVE)
    raw = stock.read(bus, f"raw.{SOURCE}")
    with ThreadPoolExecutor() as pool:
        clean = pool.submit(_clean_run, pipeline.cluster, folder.with_name(f"{folder.name}-clean"), raw)
        _wait_until_flushed(bus, raw)
        striker.timings.stops += _retire(fleet, DECODE, PROCESS)
        pipeline.subscriber.close()
        output = stock.read_output(bus)
        return Evidence(
            numbers=pipeline.feed.numbers,
            spooled=spooled,
            held=striker.held,
            raw=[stock.frame_of(message) for message in raw],
            output=output,
            seen_live=pipeline.subscriber.seen,
            aborted=stock.read_aborted(bus, output) | striker.forged,
            clean=clean.result(),
        )


def _end_day(pipeline: Pipeline) -> list[Frame]:
    """Gives what was spooled, once the receivers hold that they have sent it."""
    pipeline.feed.finish()
    spooled = []
    for witness in (receiver.witness for receiver in pipeline.receivers):
        wait_for("the end of the feed", partial(witness.has_seen, pipeline.feed.batches[-1].data))
        spooled += witness.frames()
        wait_for("a spool to empty", witness.is_drained)
    return spooled


def _retire(fleet: Fleet, *roles: str) -> list[Stop]:
    with ThreadPoolExecutor() as pool:
        return list(pool.map(fleet.retire, [service for role in roles for service in fleet.running(role)]))


def _clean_run(cluster: Cluster, folder: Path, raw: Sequence[Message]) -> Output:
    """One decoder and one processor, left alone, on a copy of the raw topic."""
    bus = provisioned(folder.name, cluster.servers, replication=1)
    producer = bus.producer({"queue.buffering.max.messages": 0})
    for message in raw:
        producer.produce(bus.raw_topic(SOURCE), message.value(), headers=message.headers())
    producer.flush(PATIENCE_SECONDS)
    with closing(Fleet(folder)) as fleet:
        for role in (DECODE, PROCESS):
            fleet.add(bus.settings, role)
        _wait_until_flushed(bus, raw)
    return stock.read_output(bus)


def _wait_until_flushed(bus: Bus, raw: Sequence[Message]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS

    def give_up_in_time() -> None:
        if time.monotonic() > deadline:
            raise StuckError(f"the workers under {bus.settings.prefix} did not reach the end of the day")

    wait_until_flushed(bus, SOURCE, len(raw), give_up_in_time)
