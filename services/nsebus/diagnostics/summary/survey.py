"""What one pass over a capture gathers. Every message is counted, and some of each kind are kept."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

from nsebus.base.errors import DataError
from nsebus.base.settings import Source
from nsebus.base.settings.messages import MessageType
from nsebus.codec import sheets
from nsebus.codec.cells import cut
from nsebus.diagnostics.summary.rules import Conclusion, Rule, RuleEvidence
from nsebus.feeds.layout import Layout

_MOST_SAMPLES = 256
_MOST_GROUPS = 200


class CsvRow(NamedTuple):
    """A CSV row's cells, without its code."""

    cells: list[str]
    dialect: sheets.Dialect


class Sample(NamedTuple):
    """One message's content, and when it came."""

    content: bytes | CsvRow
    trade_date: date
    ts_recv: int | None = None
    """None unless the capture itself gives it."""

    def cells(self, layout: Layout, specified_as: str = "") -> dict[str, bytes] | None:
        """By field, as that layout cuts it. None if it cannot. A row's code lets an older one pass."""
        if isinstance(self.content, bytes):
            return dict(zip(layout.cells, cut(layout, self.content.ljust(layout.size)), strict=False))
        kind = MessageType(specified_as, {0: layout})
        try:
            cells = sheets.fit_row("", kind, *self.content, decode_longer=True, source="")
        except DataError:
            return None
        return dict(zip(layout.cells, cells, strict=False))


@dataclass
class MessageGroup:
    """The messages of one code and one length."""

    code: str
    label: str
    """What the settings call it. It is not the code where a message is known by name."""
    length: int
    """Bytes, with header and trailer; or a row's cells after its code."""
    expected: tuple[int, ...] = ()
    layout: Layout | None = None
    remark: str = ""
    """What it is, if it has no layout."""
    fits: bool = True
    count: int = 0
    checksums: Counter[str] = field(default_factory=Counter)
    samples: list[Sample] = field(default_factory=list)
    damaged_samples: list[Sample] = field(default_factory=list)
    _step: int = 1

    @property
    def is_unknown(self) -> bool:
        return self.layout is None and not self.fits

    def add(self, sample: Sample, *, is_intact: bool = True) -> None:
        """The samples stay spread over the whole capture: when there are too many, every other one goes."""
        self.count += 1
        kept = self.samples if is_intact else self.damaged_samples
        if self.count % self._step == 0 or not kept:
            kept.append(sample)
        if len(kept) >= _MOST_SAMPLES:
            del kept[1::2]
            self._step *= 2


class Survey:
    """A capture's messages by code and length, with the evidence for and against each rule."""

    def __init__(self, name: str, source: Source) -> None:
        self.name = name
        self.source = source
        self.groups: dict[tuple[str, int], MessageGroup] = {}
        self.facts = Counter[str]()
        """Counts of what is no message, such as batches or files, by what they are."""
        self.evidence: defaultdict[Rule, RuleEvidence] = defaultdict(RuleEvidence)
        self.segment_stream: str | None = None

    def keep(self, group: MessageGroup) -> MessageGroup:
        """Garbage can have any number of codes, so only the first are listed."""
        if len(self.groups) < _MOST_GROUPS or group.fits:
            return self.groups.setdefault((group.code, group.length), group)
        self.facts["messages of further codes or lengths, not listed"] += 1
        return group

    def note(self, rule: Rule, holds: bool, example: str = "", times: int = 1) -> None:
        evidence = self.evidence[rule]
        if holds:
            evidence.agreeing += times
        else:
            evidence.against += times
            evidence.example = evidence.example or example

    def conclusion(self, rule: Rule) -> Conclusion:
        return self.evidence[rule].conclusion(rule)

    def samples_of(self, group: MessageGroup) -> list[Sample]:
        """Those with a wrong checksum count only if it is the checksum's rule that is wrong."""
        is_trusted = (
            self.source.checksum == "warn" or self.conclusion(Rule.CHECKSUM) is Conclusion.CONTRADICTED
        )
        return group.samples + group.damaged_samples if is_trusted else group.samples
