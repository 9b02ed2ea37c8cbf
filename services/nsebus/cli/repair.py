from collections import Counter
from typing import Annotated

import typer

from nsebus.bus.raw import Action
from nsebus.cli.mending import DayOption, SourceArgument, listed, loaded_day, tell_derived
from nsebus.decoder.markers import MAX_LETTERS
from nsebus.transfer.repair import LoadedDay


def command(
    source: SourceArgument,
    date: DayOption,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would be published.")] = False,
    afresh: Annotated[
        bool, typer.Option("--afresh", help="Withdraw the day's records, and decode all of it again.")
    ] = False,
) -> None:
    """Decode a day's dead letters again with today's settings, and rebuild what is derived from that day."""
    with loaded_day(source, date, changing=not dry_run) as loaded:
        _repair(loaded, dry_run=dry_run, afresh=afresh)


def _repair(loaded: LoadedDay, *, dry_run: bool, afresh: bool) -> None:
    source = loaded.source
    day = loaded.day
    if loaded.is_empty:
        print(f"{source} on {day} is retracted, so there is nothing to repair; ingest the right day.")
        return
    if not afresh and loaded.needs_decoding_afresh():
        print("Kafka has dropped some of this day, so it is to be withdrawn and decoded afresh.")
        afresh = True
    if afresh and not loaded.is_raw_in_kafka:
        print("Its raw records come from the archive.")
        if dry_run:
            return
    action = Action.REPUBLISH if afresh else Action.REPAIR
    expected = loaded.try_out(action).published if dry_run or not afresh else Counter[str]()
    print(f"{source} on {day} has these dead letters: {listed(loaded.letters)}.")
    if dry_run:
        print(f"It would publish: {listed(expected)}. The day's derived records would be rebuilt.")
        return
    changes, left = loaded.apply(action), loaded.dead_letters()
    print(f"Published {'afresh' if afresh else 'late'}: {listed(changes.published)}.")
    tell_derived(changes)
    print(f"Dead letters left: {listed(left)}.")
    if expected.total() > changes.published.total():
        print("More decodes with these settings than with the decoders'. Restart them, and repair again.")
        raise typer.Exit(1)
    if loaded.letters.total() > MAX_LETTERS and not afresh:
        print(f"One repair takes {MAX_LETTERS:,} dead letters. For the rest, repair again or add --afresh.")
    elif left:
        print(f"For their causes, run: nsebus tail dead-letter --source {source} --date {day} --to end")
