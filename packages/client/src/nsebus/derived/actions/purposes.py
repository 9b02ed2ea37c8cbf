"""Reads the 25 characters in which NSE describes a corporate action.

A wrong factor does more harm than none. So there is a factor only if every word is understood, and no
number that it rests on can have been cut short.
"""

import re
from collections.abc import Container, Iterator
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from math import prod
from typing import NamedTuple

from nsebus.base.numbers import PLACES

WIDTH = 25
BONUS, SPLIT, CONSOLIDATION, RIGHTS = "bonus", "split", "consolidation", "rights"
NON_EQUITY, DIVIDEND, OTHER, UNKNOWN = "bonus_non_equity", "dividend", "other", "unknown"

_NO_FACTOR = {
    NON_EQUITY: r"BON[A-Z]*\W*(?:[\d: ]+\W*)?(?:NC[A-Z]+|[CO]?C?R?PS\b|PREF|DEB|WAR|DVR|CCD)[A-Z]*",
    RIGHTS: r"\bR(?:IGH?|GH?T|HT|TS)[A-Z]*",
    "capital_reduction": r"\bCAP[A-Z]*\W*R[ED][A-Z]*|\bREDUC[A-Z]*",
    "demerger": r"\bDE\W?ME?R[A-Z]*|\bSPIN\W?OFF",
    "scheme": r"\bSC?HE?M[A-Z]*|\bSCH\b|\bAMALG[A-Z]*|\bMERG[A-Z]*|\bARR[A-Z]*",
}
"""Kinds whose effect on the price the text cannot give."""
_MORE_EXACT = {BONUS: NON_EQUITY, "scheme": "demerger"}
_NO_EFFECT = {
    DIVIDEND: r"(?:(?:INT|INTM|INTERIM|SPL|SPE?CL?|SP|FIN|FNL|FINAL|AGM)?(?:DIV(?:I[DE][A-Z]*|I|D?N?D)?|DV))+"
    r"(?:RS|RE)?",
    "buyback": r"BUY|BUYBA?CK",
    "meeting": r"[AE]GM|EOGM|MEET[A-Z]*|MTG|GENERAL",
    OTHER: r"INT|INTERE?S?T?|REDE?M[A-Z]*|RED|RDMP[A-Z]*|DISTR[A-Z]*|STP|CL|(?:FI?RST|FINAL|FNL|SECOND)?CALL",
}
"""Kinds that leave the number of shares as it is, each as a whole word."""
_FILLER = re.compile(
    r"RS|RE|INR|P|PE|PE?R|S|SH|SHR|SHA|SHAR|SHARES?|PERSH|PRSH|PS|U|UN|UNI?TS?|EACH|AND|OF|ON|THE|NIL|ST|ND|RD|TH"
    r"|INTERIM|INTRM|INTM|FINAL|FIN|FNL|SPECIAL|SPL|SPE?CL|FI?RST|SECOND|THIRD|FOURTH|REVIS[A-Z]*|PURPOSE"
    r"|ANN[A-Z]{2,3}|EXTRA|(?:EXTRA)?ORDINARY|BACK|PART|PARTIAL|FULL|PAY[A-Z]*|PYMN?T|MONEY|ISSUE|EQ|EQUITY"
    r"|BOOK|CLOSURE|ONLY"
)

_NUMBER = r"(\d+(?:\.\d+)?)"
_RUPEES = r"(?:(?:RS|RE|INR|R)[ .]*)?"
_FACE_VALUE = r"(?:F\.?V\.?|FACE ?VAL[A-Z]*)"
_BONUS = re.compile(
    r"\b(?:BONUS|BONU|BON|BNS|BNUS)(?![A-Z])(?: ?ISSUE| SHARES)?"
    r"(?:[ @(.:-]*(\d+) ?: ?(\d+)(?![\d:]|\.\d))?"
)
_FACE_CHANGES = {
    SPLIT: rf"{_FACE_VALUE}\W*(?:SPLIT|SPLT|SPL|SP|S)|(?:STOCK |SHARE )?SPLI?T|SUB\W?DIV[A-Z]*"
    rf"|SPL?(?=[ -]*(?:FRM |FROM )?{_RUPEES}[\d.]+ ?TO)",
    CONSOLIDATION: rf"(?:{_FACE_VALUE}\W*)?(?:CONSO?[A-Z]*?|CNSO?L[A-Z]*?)(?=RS|RE|FR|[^A-Z]|$)",
}
_OLD_AND_NEW = re.compile(
    rf"[ .:(-]*(?:OF )?(?:{_FACE_VALUE} ?)?(?:(?:FROM|FRM|FR|FM)[ .]*)?"
    rf"{_RUPEES}{_NUMBER}(?:/-?)? ?(?:PER SHARE )?TO ?(?P<unit>{_RUPEES}){_NUMBER}(?![\d:,])"
)
_PAYMENT = re.compile(
    rf"(?:DIV[A-Z]*?|DV)[ .:@-]*(?:OF )?(?:RS|RE|INR)(?: ?\.(?=\d+\.|[1-9]| )| ?-)? *{_NUMBER}(?![\d,]| ?%)"
)
_USUAL_FACE_VALUES = (2, 5, 10)


class Purpose(NamedTuple):
    """What a description says."""

    parts: tuple[tuple[str, Fraction | None], ...]
    """Each kind that moves the price, with its factor."""
    other_kind: str
    dividend: int | None = None
    """In ten-thousandths of a rupee a share."""
    is_understood: bool = True

    @property
    def kind(self) -> str:
        return "+".join(kind for kind, _ in self.parts) or self.other_kind

    @property
    def kinds(self) -> set[str]:
        return {kind for kind, _ in self.parts}

    def only(self, kinds: Container[str]) -> "Purpose":
        return self._replace(parts=tuple(part for part in self.parts if part[0] in kinds))

    @property
    def factor(self) -> Fraction | None:
        factors = [factor for _, factor in self.parts if factor]
        return Fraction(prod(factors)) if self.is_understood and len(factors) == len(self.parts) else None


@lru_cache(maxsize=4096)
def parse_purpose(description: str, *, has_bonus: bool = False, has_rights: bool = False) -> Purpose:
    """The flags are the notice's own. They tell of a bonus or rights that the text had no room for."""
    text = " ".join(description.upper().split())
    cut_at = len(text) if len(description) == WIDTH and description[-1] != " " else None
    parts: dict[str, Fraction | None] = {}
    rest = text
    for kind, factor, span in _parts(text, cut_at):
        if _MORE_EXACT.get(kind) not in parts:
            parts[kind] = None if kind in parts else factor
        rest = rest[: span.start] + " " * len(span) + rest[span.stop :]
    if has_bonus and not parts.keys() & {BONUS, NON_EQUITY}:
        parts[BONUS] = None
    if has_rights:
        parts[RIGHTS] = None

    words = re.findall(r"[A-Z]+", rest)
    kinds = [kind for kind, word in _NO_EFFECT.items() if any(re.fullmatch(word, each) for each in words)]
    is_known = all(
        _FILLER.fullmatch(w) or any(re.fullmatch(p, w) for p in _NO_EFFECT.values()) for w in words
    )
    has_loose_ratio = re.search(r"\d ?: ?\d" if kinds else r"\d", rest)
    is_understood = bool(is_known and not has_loose_ratio and (parts or kinds) and not _goes_on(rest, cut_at))
    kind = next(iter(kinds), UNKNOWN)
    return Purpose(tuple(sorted(parts.items())), kind, _dividend(rest, cut_at), is_understood)


def _goes_on(rest: str, cut_at: int | None) -> bool:
    """Whether it ends just as another action begins. SPL and S begin both a split and harmless words."""
    return bool(
        re.search(r"[/+&] ?(?:S|SPL|P|PE|RE|RED)$", rest) or (cut_at and rest.endswith(("/", "+", "&")))
    )


def _parts(text: str, cut_at: int | None) -> Iterator[tuple[str, Fraction | None, range]]:
    for kind, pattern in _NO_FACTOR.items():
        for match in re.finditer(pattern, text):
            yield kind, None, range(*match.span())
    for match in _BONUS.finditer(text):
        new, held = (int(number or 0) for number in match.groups())
        is_whole = new and held and match.end() != cut_at
        yield BONUS, Fraction(held, held + new) if is_whole else None, range(*match.span())
    for kind, pattern in _FACE_CHANGES.items():
        for match in re.finditer(rf"(?<![A-Z])(?:{pattern})", text):
            values = _OLD_AND_NEW.match(text, match.end())
            factor = _face_factor(kind, values, cut_at) if values else None
            yield kind, factor, range(match.start(), (values or match).end())


def _face_factor(kind: str, values: re.Match[str], cut_at: int | None) -> Fraction | None:
    old, new = Fraction(values[1]), Fraction(values[3])
    if not (old and new) or old == new or (new < old) != (kind == SPLIT):
        return None
    is_one_rupee = new == 1 and values["unit"].startswith("RE")
    if values.end() == cut_at and not is_one_rupee:  # would it make sense with one more digit?
        may_be_longer = new * 10 < old if kind == SPLIT else new not in _USUAL_FACE_VALUES
        if may_be_longer or "." in values[3]:
            return None
    if values.end() + 1 == cut_at and values.string.endswith("."):
        return None
    return new / old


def _dividend(text: str, cut_at: int | None) -> int | None:
    """The sum, if every dividend that is named has its whole amount."""
    payments = list(_PAYMENT.finditer(text))
    if not payments or len(payments) != len(re.findall(r"DIV|\bDV", text)):
        return None
    if len(payments) != len(re.findall(r"[\d.]*\d", text[payments[0].start() :])):
        return None
    if cut_at and len(text.rstrip(".")) == payments[-1].end() and not re.search(r"\.\d\d$", text):
        return None
    return int(sum(Decimal(payment[1]) for payment in payments).scaleb(PLACES))  # type: ignore[union-attr]
