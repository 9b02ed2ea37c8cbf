"""What the archive should do about one topic on one day. Pure."""

from enum import Enum, auto

from nsebus.bus.day_index import OffsetSpan
from nsebus.reader.archive_format import FileRecord
from nsebus.reader.day_plan import DayPlan, KeptOffsets, Lack, hulls

_NOT_IN_KAFKA = OffsetSpan("none", 0, 0, 1)


class Step(Enum):
    LEAVE = auto()
    WRITE = auto()
    NOTE = auto()
    """The catalogue changes, and no file is written."""


def next_step(
    plan: DayPlan,
    stored: FileRecord,
    kafka: KeptOffsets,
    *,
    is_finished: bool,
    is_pruned: bool,
    is_partial: bool,
) -> tuple[Step, FileRecord]:
    """With the catalogue's record after it. `is_partial` accepts a day of which some is lost."""
    if plan.lack in (Lack.REPUBLISHING, Lack.LOADED_TWICE):
        return Step.LEAVE, stored
    facts = plan.facts
    blank = FileRecord(remade=facts.remade, load=facts.load or stored.load, retraction=facts.retraction)
    if is_pruned:
        after = blank.model_copy(update={"missing": hulls([*plan.held, *plan.news]), "why_missing": "pruned"})
    elif plan.lack is Lack.DAMAGED and not is_partial:
        after = stored
    elif plan.lack is Lack.UNMENDED or (plan.lack and not (is_partial and _has_more(plan, kafka))):
        missing = hulls([*plan.news, *[_NOT_IN_KAFKA] * (plan.lack is Lack.UNMENDED)])
        why = stored.why_missing if plan.lack is Lack.PRUNED else None
        after = (plan.file or blank).model_copy(update={"missing": missing, "why_missing": why})
    elif not (is_finished or plan.file):
        after = blank.model_copy(update={"missing": hulls(plan.news), "why_missing": "unfinished"})
    elif plan.news or plan.outdated:
        lost = [span._replace(stop=span.start + 1) for span in plan.news if not kafka.holds(span)]
        return Step.WRITE, blank.model_copy(
            update={"held": hulls([*plan.held, *plan.news]), "missing": hulls(lost)}
        )
    else:
        after = (plan.file or blank.model_copy(update={"held": plan.held})).model_copy(
            update={"remade": facts.remade}
        )
    is_same = after == stored or not (stored.rows or stored.missing or after.rows or after.missing)
    return (Step.LEAVE, stored) if is_same else (Step.NOTE, after)


def _has_more(plan: DayPlan, kafka: KeptOffsets) -> bool:
    return bool(kafka.remainder(plan.news))
