"""Applies a message's `widths` and `skip_after` to its layouts, and refuses what could not be decoded."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from nsebus.base.text import suggest
from nsebus.feeds.layout import ABSENT, HEADER, Field, Group, Kind, Layout
from nsebus.feeds.spec import FeedSpec

_LONGEST_MESSAGE = 65_000  # a header gives the length in two bytes
_MOST_FIELD_BYTES = 1024  # of a market's message: the transcoder's limit
_ANY_TEXT = range(1, 16_385)
_ANY_NUMBER = range(1, 65)
_ANY_INTEGER = range(1, 9)
_WIDTHS: dict[Kind, Sequence[int]] = {
    **dict.fromkeys((Kind.TEXT, Kind.CODE, Kind.PAN), _ANY_TEXT),
    **dict.fromkeys(
        (Kind.INT, Kind.UNSIGNED, Kind.HUNDREDTHS, Kind.BINARY_SECONDS, Kind.BINARY_DATE), _ANY_INTEGER
    ),
    Kind.FLOAT: (4, 8),
    Kind.WHOLE_FLOAT: (8,),
}
# Names, keys and other fields' values are made from these.
_NEEDED = re.compile(
    r"instrument_type|symbol|strike_price|option_type|series|token|market_type|code|text_length"
)


def changed(
    spec: FeedSpec, layouts: Sequence[Layout], widths: Mapping[str, int], skip_after: Mapping[str, int]
) -> list[Layout]:
    """The versions of one message, each changed as far as it has the fields. Raises ValueError."""
    if not (widths or skip_after):
        return list(layouts)
    if widths and spec.is_rows:
        raise ValueError("a row's cells may have any width; remove widths")
    longest = max(layouts, key=lambda layout: layout.size)
    fields = {_name_of(path): longest.cells[path] for path in _sent_paths(longest)}
    for name, width in widths.items():
        _check_name("widths", name, fields)
        _check_width(longest, name, fields[name], width)
    groups = [item.name for item in longest.fields if isinstance(item, Group)]
    for name in skip_after:
        _check_name("skip_after", name, [HEADER, *fields, *groups])
    results = [_resized(_skipping(layout, skip_after), widths) for layout in layouts]
    for layout in results:
        if layout.size > _LONGEST_MESSAGE or (spec.market and sum(layout.widths) > _MOST_FIELD_BYTES):
            raise ValueError(
                f"the message would have {layout.size} bytes, which is too many; check the numbers"
            )
    return results


def last_field(layout: Layout) -> str:
    """What `skip_after` calls the end of a message."""
    return next((path.partition(".")[0] for path in reversed(_sent_paths(layout))), HEADER)


def _sent_paths(layout: Layout) -> list[str]:
    return list(layout.cells)[layout.header_cells : len(layout.widths)]


def _name_of(path: str) -> str:
    """A list's rows change together, so `markets.2.open` is `markets.open`."""
    return re.sub(r"\.\d+\.", ".", path)


def _check_name(setting: str, name: str, known: Iterable[str]) -> None:
    if name not in known:
        raise ValueError(f"{setting} names {name!r}, which is none of its fields; {suggest(name, known)}")


def _check_width(layout: Layout, name: str, field: Field, width: int) -> None:
    allowed = _WIDTHS.get(field.kind, _ANY_NUMBER)
    if width == 0:
        is_read = any(isinstance(other, Field) and other.reads == name for other in layout.fields)
        if is_read or field.null_when or not field.nullable or _NEEDED.fullmatch(field.name):
            raise ValueError(f"its records cannot do without {name}; give it a width")
    elif width not in allowed:
        choice = f"{allowed[0]} to {allowed[-1]}" if len(allowed) > 2 else " or ".join(map(str, allowed))
        raise ValueError(f"{name} cannot have {width} bytes; use {choice}")


def _skipping(layout: Layout, skip_after: Mapping[str, int]) -> Layout:
    skips = Counter(layout.skips)
    paths = _sent_paths(layout)
    for name, count in skip_after.items():
        own = [path for path in paths if _name_of(path) == name]
        end_of_group = [path for path in paths if path.startswith(f"{name}.")][-1:]
        for path in [HEADER] if name == HEADER else own or end_of_group:
            skips[path] += count
    return replace(layout, skips=dict(skips))


def _resized(layout: Layout, widths: Mapping[str, int]) -> Layout:
    def resized(prefix: str, field: Field) -> Field:
        width = widths.get(prefix + field.name, field.width)
        if width == field.width or not field.width:
            return field
        return replace(field, width=width, **({} if width else ABSENT))

    fields = tuple(
        replace(item, fields=tuple(resized(f"{item.name}.", field) for field in item.fields))
        if isinstance(item, Group)
        else resized("", item)
        for item in layout.fields
    )
    return replace(layout, fields=fields)
