"""Writes days to disk, as captures and folders that `inspect` and `ingest` take."""

from pathlib import Path

from nsebus.base.files import replacing
from nsebus.feeds.catalogue import SPECS
from nsebus.simulator.days.day import File, SimulatedDay
from nsebus.simulator.faults import DATA_FAULTS, Faults, plan


def place_of(day: SimulatedDay, output: Path, *, is_alone: bool) -> Path:
    if SPECS[day.feed].is_files:
        return output if is_alone else output / day.feed
    # A capture holds no date, so each day has its own.
    return output if is_alone and not output.is_dir() else output / f"{day.feed}-{day.date}.bin"


def write_day(day: SimulatedDay, path: Path, faults: Faults) -> None:
    steps = plan(day.feed, day.batches or day.files, faults, DATA_FAULTS)
    events = [event for step in steps for event in step.sent]
    if day.batches:
        _write(path, b"".join(event.data for event in events))
    for event in events:
        if isinstance(event, File):
            _write(path / event.path, event.data)


def _write(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        draft.write_bytes(data)
