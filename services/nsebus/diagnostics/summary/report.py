"""Surveys and decodes a capture, tries the settings that it calls for, and writes the summary."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from nsebus.base.settings import Settings, Source
from nsebus.base.text import printable
from nsebus.bus.notices import DEAD_LETTER
from nsebus.bus.raw import Raw
from nsebus.decoder.offline import OfflineDecoder
from nsebus.decoder.outlet import Tally
from nsebus.decoder.pans import mask_text
from nsebus.diagnostics.summary.batches import BatchSurveyor
from nsebus.diagnostics.summary.fields import examine_fields
from nsebus.diagnostics.summary.files import survey_files
from nsebus.diagnostics.summary.proposal import propose, with_settings
from nsebus.diagnostics.summary.rules import Conclusion, rules_of
from nsebus.diagnostics.summary.stamps import describe_stamps, judge_stamps
from nsebus.diagnostics.summary.survey import MessageGroup, Survey

_WORDS = re.compile(rb"[ -~]{3,}")


class CaptureSummary(NamedTuple):
    text: str
    settings: str
    """The TOML that the text proposes."""
    has_dead_letters: bool


def summarise(
    settings: Settings, name: str, source: Source, read: Callable[[Source], Iterable[Raw]]
) -> CaptureSummary:
    """`read` gives the input from its start, dated as that source dates it."""
    survey = Survey(name, source)
    if source.spec.is_files:
        survey_files(survey, read(source), settings.decoder.max_file_bytes)
    else:
        BatchSurveyor(survey).read(read(source))
    findings = examine_fields(survey)
    shift = judge_stamps(survey, findings.stamps)
    toml = propose(survey, findings, shift, is_configured=name in settings.sources)
    decoded, has_dead_letters = _decode(settings, name, source, read(source))
    parts = [
        _section("Input", (f"{what}: {count:,}" for what, count in survey.facts.items())),
        _section("Messages", _message_table(survey)),
        _section("Text from the first messages of each unknown code", _unknown_texts(survey)),
        _section("Checksums", _checksums(survey)),
        _section("Time stamps", describe_stamps(source, findings.stamps)),
        _section("Decoded with today's settings", decoded),
        f"Settings that would fit\n\n{toml}" if toml else "Settings that would fit: none",
    ]
    changed = with_settings(name, source, toml) if toml else source
    if changed != source:
        parts.append(
            _section("Decoded with those settings", _decode(settings, name, changed, read(changed))[0])
        )
    parts.append(_section("Wire rules that the docs assume", _conclusions(survey)))
    return CaptureSummary("\n\n".join(filter(None, parts)), toml, has_dead_letters)


def describe_tally(tally: Tally) -> str:
    published = sum(count for (outcome, _), count in tally.items() if outcome == "published")
    others = (
        f"{count} {' '.join(key).strip()}" for key, count in sorted(tally.items()) if key[0] != "published"
    )
    return "; ".join((f"{published} decoded", *others))


def _decode(settings: Settings, name: str, source: Source, raws: Iterable[Raw]) -> tuple[list[str], bool]:
    """The decoder's totals with the first dead letter of each reason, and whether there was one."""
    decoder = OfflineDecoder(settings.model_copy(update={"sources": {name: source}}), name)
    dead_letters = f"{settings.prefix}.{DEAD_LETTER.name}"
    firsts = dict[str, str]()
    for topic, value, *_ in decoder.outputs(raws):
        if topic == dead_letters:
            letter = decoder.schemas.read(value)
            firsts.setdefault(letter["reason"], letter["explanation"])
    examples = [f"First {reason}: {text}" for reason, text in firsts.items()]
    return [describe_tally(decoder.tally), *examples], bool(firsts)


def _section(title: str, lines: Iterable[str]) -> str:
    body = "".join(f"\n  {printable(line)}".rstrip() for line in lines)
    return body and title + body


def _message_table(survey: Survey) -> Iterator[str]:
    spec = survey.source.spec
    rows = [("code", "message", "count", "cells" if spec.is_rows else "bytes", "expected", "")]
    for group in sorted(survey.groups.values(), key=lambda group: (group.code.zfill(8), group.length)):
        message = group.layout.topic.rpartition(".")[2] if group.layout else group.remark
        expected = " or ".join(map(str, group.expected)) or "-"
        rows.append((group.code, message, f"{group.count:,}", str(group.length), expected, _trouble(group)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows if survey.groups else [("None was found.",)]:
        yield "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<>><<", widths, strict=False)
        )


def _unknown_texts(survey: Survey) -> Iterator[str]:
    """By which a person can tell what a code is."""
    for group in survey.groups.values():
        for sample in group.samples[:3] if group.is_unknown else ():
            if isinstance(sample.content, bytes):
                words = [b" ".join(word.split())[:48].decode() for word in _WORDS.findall(sample.content)]
                yield f"{group.code}  {mask_text(' | '.join(words[:8]))}"


def _trouble(group: MessageGroup) -> str:
    troubles = [] if group.fits or group.is_unknown else ["other length"]
    wrong = group.checksums["wrong"]
    if wrong:
        troubles.append(f"{wrong:,} with a wrong checksum")
    return ", ".join(troubles)


def _checksums(survey: Survey) -> list[str]:
    states = sum((group.checksums for group in survey.groups.values()), Counter[str]())
    return [
        f"{count:,} {'carry none' if state == 'none' else state}" for state, count in states.most_common()
    ]


def _conclusions(survey: Survey) -> Iterator[str]:
    rules = rules_of(survey.source.spec)
    for conclusion in Conclusion:
        judged = [rule for rule in rules if survey.conclusion(rule) is conclusion]
        yield f"{conclusion.value}:{'' if judged else ' none'}"
        for rule in judged:
            evidence = survey.evidence[rule]
            against = f", {evidence.against:,} against: {evidence.example}" if evidence.against else ""
            counts = f" ({evidence.agreeing:,} for{against})" if evidence.agreeing or against else ""
            yield f"  {rule.value}{counts}"
