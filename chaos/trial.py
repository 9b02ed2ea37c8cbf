"""One run: inject the faults, end the day, do the same work undisturbed, and compare."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from confluent_kafka import Message

from chaos import reading
from chaos.checker import Evidence, Finding, Input, Kind, check
from chaos.injector import Injector
from chaos.loading import Load, Loader, load_once
from chaos.report import Report
from chaos.rig.cluster import Cluster
from chaos.rig.feed import LiveFeed
from chaos.rig.pipeline import DECODE, PROCESS, RECEIVE, Pipeline, provisioned, wait_for_workers
from chaos.rig.services import Services, Stop
from chaos.schedule import LOADING_FAULTS, RECEIVERS, Round
from chaos.waiting import PATIENCE_SECONDS, StuckError, wait_for
from nsebus.base.settings import Feed
from nsebus.bus.cluster import Bus

_SECONDS_A_ROUND = 30


def run_trial(
    cluster: Cluster,
    folder: Path,
    seed: int,
    rounds: Sequence[Round],
    without: str | None = None,
    receivers: Sequence[Feed] = RECEIVERS,
) -> Report:
    """The folder gets the logs, and its name is the topics' prefix."""
    report = Report()
    with ExitStack() as closing_:
        try:
            pipeline = Pipeline(
                cluster, folder, closing_, receivers, seed, _SECONDS_A_ROUND * len(rounds), without
            )
            closing_.callback(lambda: report.findings.extend(pipeline.services.crashes))
            loader = Loader(pipeline.services, pipeline.bus.settings, folder / "days", seed)
            closing_.callback(loader.close)
            injector = Injector(pipeline, loader)
            report.timings = injector.timings
            pipeline.wait_until_recovered()
            for round_ in rounds:
                _say("; ".join(map(str, round_)))
                injector.run_round(round_)
                report.counts["faults"] += len(round_)
            _say("end the day")
            inputs = _end_day(pipeline, injector)
            if any(fault.kind in LOADING_FAULTS for round_ in rounds for fault in round_):
                loader.fill("fo", pipeline.feeds["fo"].day)
                loader.wait()
                report.counts["days put right"] = len(loader.right_days)
            _say("run it again undisturbed, and compare")
            evidence = _gather(pipeline, injector, inputs, loader.right_days, closing_)
        except StuckError as error:
            report.findings.append(Finding(Kind.STUCK, str(error)))
            return report
    report.findings += check(evidence)
    report.counts["frames spooled"] = sum(len(each.spooled) for each in inputs.values())
    report.counts["batches held for a full disk"] = sum(len(each.held) for each in inputs.values())
    report.counts["decoded records"] = len(evidence.output.decoded)
    report.counts["derived keys"] = len(evidence.output.derived)
    report.counts["aborted records"] = len(evidence.aborted)
    return report


def _say(what: str) -> None:
    print(time.strftime("%X"), what, flush=True)


def _end_day(pipeline: Pipeline, injector: Injector) -> dict[str, Input]:
    """Gives what went into each source, once the receivers hold that they have sent it all."""
    for feed in pipeline.feeds.values():
        feed.finish()
    for receiver in pipeline.receivers:
        name = receiver.service.child.name
        wait_for(f"the end of the day at {name}", partial(receiver.spool_copy.holds, receiver.feed.awaited))
        _wait_for_resends(pipeline, receiver.feed)
    inputs = {source: feed.account() for source, feed in pipeline.feeds.items()}
    for receiver in pipeline.receivers:
        taken = inputs[source := receiver.feed.day.feed]
        taken.spooled, taken.held = [*taken.spooled, *receiver.spool_copy.frames()], injector.held[source]
        wait_for(f"the spool of {receiver.service.child.name} to empty", receiver.spool_copy.is_drained)
    injector.timings.stops += _retire(pipeline.services, RECEIVE)
    return inputs


def _wait_for_resends(pipeline: Pipeline, feed: LiveFeed) -> None:
    messages = sum(len(batch.numbers) for batch in feed.day.batches if feed.is_resent)
    with suppress(StuckError):  # the checker names what is missing
        wait_for("the resends", lambda: pipeline.subscriber.numbered[feed.day.feed] >= messages, 60)


def _gather(
    pipeline: Pipeline,
    injector: Injector,
    inputs: dict[str, Input],
    days: Sequence[Load],
    closing_: ExitStack,
) -> Evidence:
    bus = pipeline.bus
    raw = reading.read(bus, *(reading.RAW + source for source in inputs))
    for source, taken in inputs.items():
        own = (each for each in raw if each.topic() == bus.raw_topic(source) and not reading.is_stray(each))
        taken.raw = {message.offset() or 0: reading.frame_of(message) for message in own}
    clean_run, _ = _undisturbed(pipeline, "clean-run", closing_)
    _copy(raw, bus, clean_run)
    evidence = Evidence(inputs, repaired={day.source for day in days})
    if days:
        clean_load, services = _undisturbed(pipeline, "clean-load", closing_)
        load_once(services, clean_load.settings, days)
        wait_for_workers(clean_load)
        evidence.clean_load, _ = reading.read_output(clean_load)
    for each in (bus, clean_run):
        wait_for_workers(each)
    evidence.clean_run, _ = reading.read_output(clean_run)
    injector.timings.stops += _retire(pipeline.services, DECODE, PROCESS)
    pipeline.subscriber.close()
    evidence.largest_bar = pipeline.subscriber.largest_bar
    output, committed = reading.read_output(bus)
    aborted = reading.read_written(bus) - committed | injector.forger.written
    return replace(
        evidence, output=output, seen_live=pipeline.subscriber.seen, committed=committed, aborted=aborted
    )


def _undisturbed(pipeline: Pipeline, name: str, closing_: ExitStack) -> tuple[Bus, Services]:
    """A new prefix with one decoder and one processor, which are left alone."""
    folder = pipeline.folder.with_name(f"{pipeline.folder.name}-{name}")
    bus = provisioned(folder.name, pipeline.cluster.servers, 1, pipeline.sources)
    services = closing_.enter_context(closing(Services(folder)))
    for role in (DECODE, PROCESS):
        services.add(bus.settings, role)
    return bus, services


def _copy(messages: Sequence[Message], from_: Bus, to: Bus) -> None:
    """Stray records too, so that every raw record keeps its offset."""
    producer = to.producer({"queue.buffering.max.messages": 0})
    for message in messages:
        topic, stamp = to.topic(reading.place_of(from_, message)[0]), message.timestamp()[1]
        producer.produce(topic, message.value(), message.key(), headers=message.headers(), timestamp=stamp)
    producer.flush(PATIENCE_SECONDS)


def _retire(services: Services, *roles: str) -> list[Stop]:
    with ThreadPoolExecutor() as pool:
        return list(pool.map(services.retire, [each for role in roles for each in services.running(role)]))
