"""The settings under which a capture would decode, as TOML. Each says in a comment how sure it is."""

import json
import tomllib
from collections import Counter
from collections.abc import Iterator

from nsebus.base.date_formats import DateFormat
from nsebus.base.settings import Source
from nsebus.codec import sheets
from nsebus.codec.advice import suggest_setting
from nsebus.codec.cells import text_of
from nsebus.codec.frames import OVERHEAD
from nsebus.diagnostics.summary.fields import Findings
from nsebus.diagnostics.summary.fitting import likeliest_changes, reads_well
from nsebus.diagnostics.summary.rules import Conclusion, Rule
from nsebus.diagnostics.summary.survey import MessageGroup, Survey
from nsebus.feeds import corporate_v2
from nsebus.feeds.categories import V2_TABLES

_DATE_FORMATS = [
    day + time
    for day in ("%d/%m/%Y", "%m/%d/%Y", "%Y%m%d", "%d-%m-%y", "%d/%m/%y", "%d%m%y", "%m-%d-%Y", "%b-%d-%Y")
    for time in ("", " %H:%M:%S", "%H%M%S", "%H%M")
]
_RIVALS_NAMED = 3


def propose(survey: Survey, findings: Findings, clock_shift: int, *, is_configured: bool) -> str:
    """Empty if no setting is called for."""
    name = survey.name
    own = list(_source_settings(survey, findings, clock_shift))
    codes = list(_codes(survey)) if survey.source.spec.names_its_codes else []
    tables = ["\n".join([f"[sources.{name}.codes]", *codes])] if codes else []
    strangers = Counter({key: group.count for key, group in survey.groups.items() if not group.fits})
    done = set()
    for key, _ in strangers.most_common():  # a code has one table, so its commonest length gets it
        group = survey.groups[key]
        if group.label not in done and survey.samples_of(group) and not _could_be(survey, group):
            done.add(group.label)
            tables.append(_new_code(survey, group) if group.is_unknown else _new_length(survey, group))
    if (own or tables) and not is_configured and name != survey.source.feed:
        own.insert(0, f'feed = "{survey.source.feed}"')
    return "\n\n".join(["\n".join([f"[sources.{name}]", *own])] * bool(own) + tables)


def with_settings(name: str, source: Source, toml: str) -> Source:
    """The source as it is once that text has been added to its settings."""
    own = source.model_dump(exclude_unset=True)
    added = tomllib.loads(toml).get("sources", {}).get(name, {})
    tables = {key: own.get(key, {}) | value for key, value in added.items() if isinstance(value, dict)}
    return Source.model_validate(own | added | tables)


def _source_settings(survey: Survey, findings: Findings, clock_shift: int) -> Iterator[str]:
    source = survey.source
    if survey.conclusion(Rule.CHECKSUM) is Conclusion.CONTRADICTED and source.checksum != "warn":
        yield 'checksum = "warn"  # most checksums are wrong; with this, damage goes unnoticed'
    offset = source.time_offset_seconds + (clock_shift or 0)
    if clock_shift and abs(offset) <= 86_400:
        yield f"time_offset_seconds = {offset}"
    if survey.segment_stream not in (None, source.segment_stream):
        yield f'segment_stream = "{survey.segment_stream}"'
    unread = set(findings.unread_dates)
    formats = list(source.date_formats)
    while unread and len(formats) < 4:
        read = {each: set(filter(DateFormat(each).to_iso, unread)) for each in _DATE_FORMATS}
        best = max(read, key=lambda each: len(read[each]))
        if not read[best]:
            break
        formats.append(best)
        unread -= read[best]
    if len(formats) > len(source.date_formats):
        yield f"date_formats = {json.dumps(formats)}  # check the order of day and month"


def _data_length(survey: Survey, group: MessageGroup) -> int:
    return group.length - (0 if survey.source.spec.is_files else OVERHEAD)


def _could_be(survey: Survey, group: MessageGroup) -> list[str]:
    """The messages that an unnamed code has the length of."""
    source = survey.source
    if not (group.is_unknown and source.spec.names_its_codes):
        return []
    length = _data_length(survey, group)
    return [name for name in source.spec.messages if length in source.message_types[name].layouts]


def _codes(survey: Survey) -> Iterator[str]:
    """Also notes whether the lengths bear out the guess at Corporate v2's codes."""
    guesses = corporate_v2.GUESSED_CODES
    taken = set[str](survey.source.codes)
    groups = [group for group in survey.groups.values() if survey.samples_of(group)]
    found = {group.code: _table_by_categories(survey, group) for group in groups}
    for group in groups:
        guess = guesses.get(int(group.code))
        names = _could_be(survey, group)
        known = found[group.code] or (None if names else group.label)
        if guess and (known or guess not in names):  # a shared length proves too little
            survey.note(Rule.GUESSED_CODES, known == guess, f"{group.code} is no {guess} message")
        elif known in guesses.values():
            survey.note(Rule.GUESSED_CODES, False, f"{known} is {group.code}")
    shaky = survey.conclusion(Rule.GUESSED_CODES) is Conclusion.CONTRADICTED
    for group in sorted(groups, key=lambda group: not found[group.code]):
        names = _could_be(survey, group)
        if not names:
            continue
        name = found[group.code] or guesses.get(int(group.code))
        why = (
            "by the categories in its rows" if found[group.code] else "a guess, with which its length agrees"
        )
        if name and name in names and name not in taken:
            taken.add(name)
            doubt = "; other codes contradict it" if shaky and not found[group.code] else ""
            yield f"{name} = {group.code}  # {why}{doubt}"
        else:
            yield f"# NAME = {group.code}  # {' or '.join(names)}; inspect --census shows its text"


def _table_by_categories(survey: Survey, group: MessageGroup) -> str | None:
    """Each of the three tables that share a length has category ids of its own."""
    tables = set()
    for name in V2_TABLES.keys() & _could_be(survey, group):
        layout = survey.source.message_types[name].layout_for(_data_length(survey, group))
        texts = {
            text_of((each.cells(layout) or {}).get("category", b"")) for each in survey.samples_of(group)
        }
        tables |= {name} if texts & set(map(str, V2_TABLES[name])) else set()
    return tables.pop() if len(tables) == 1 else None


def _new_code(survey: Survey, group: MessageGroup) -> str:
    source = survey.source
    length = _data_length(survey, group)
    samples = survey.samples_of(group)
    table = f"[sources.{survey.name}.messages.{group.label}]"
    alike = {}
    for label in source.spec.messages if length > 1 else ():
        kind = source.message_types[label]
        layout = kind.layouts.get(length)
        if source.spec.is_rows:
            is_alike = sheets.fewest_cells(kind) <= length <= len(sheets.layout_of(kind).widths)
            layout = sheets.layout_of(kind) if is_alike else None
        if layout and reads_well(source, layout, samples[:16]):
            alike[label] = layout.constants.get("pre_open") is True
    if not alike:
        return f"{table}\nignore = true  # it reads as no known message; this counts it and publishes nothing"
    best, *others = sorted(alike, key=alike.__getitem__)
    rivals = f", and of {' and '.join(others)}" if others else ""
    return f'{table}\nlike = "{best}"  # it has the form of {best}{rivals}; ask NSE what it means'


def _new_length(survey: Survey, group: MessageGroup) -> str:
    source = survey.source
    length = _data_length(survey, group)
    specified_as = source.message_types[group.label].specified_as
    table = f"[sources.{survey.name}.messages.{group.label}]"
    like = "" if specified_as == group.label else f'like = "{specified_as}"\n'
    # A setting counts from the specification, so try each of its versions, newest first.
    for layout in reversed(source.spec.current_versions(specified_as)):
        added = length - (len(layout.widths) if source.spec.is_rows else layout.size)
        changes = added and likeliest_changes(source, layout, added, survey.samples_of(group))
        if changes:
            best, *others = changes
            more = f"; and {len(others) - _RIVALS_NAMED} more" if len(others) > _RIVALS_NAMED else ""
            named = "; ".join(map(str, others[:_RIVALS_NAMED]))
            rivals = f"\n# These read as well, so check NSE's circular: {named}{more}"
            return f"{table}\n{like}{best}{rivals if others else '  # no other single change reads as well'}"
    simplest = None if source.spec.is_rows else suggest_setting(survey.name, source, group.label, length)
    lines = (simplest or table).replace("# ", "").splitlines()
    heading = (
        f"No single change makes {group.label} read well. Take the changes from NSE's circular, in the form:"
    )
    return "\n".join(f"# {line}" for line in (heading, *lines))
