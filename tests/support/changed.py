"""Turns any bytes into a change of layout and a message that follows it, for property tests and fuzzers."""

import re
from contextlib import suppress
from datetime import date

from nsebus.base.errors import SetupError
from nsebus.base.settings import parse_settings
from nsebus.base.times import parse_date
from nsebus.codec.cells import text_of
from nsebus.codec.frames import framing_of
from nsebus.feeds.catalogue import SPECS
from nsebus.feeds.layout import HEADER, Kind
from nsebus.feeds.spec import BHAVCOPY
from tests.support.feeds import batch, file

CHOICE_BYTES = 16
_DATE_FORMATS = ("%m-%d-%Y", "%Y%m%d", "%d/%m/%y", "%b %d,%Y", "%y%m%d%H%M", "%Y-%d-%m", "%d%b%y")
_NUMBERS = (Kind.COUNT, Kind.PRICE, Kind.AMOUNT, Kind.SECONDS)


def specified_layout(feed, choice):
    """The message and version that the first two bytes pick."""
    spec = SPECS[feed]
    label = list(spec.messages)[choice[0] % len(spec.messages)]
    versions = spec.current_versions(label)
    return label, versions[choice[1] % len(versions)]


def changed_input(feed, choice, data):
    """Raw records and their source's settings, or None if those are refused.

    `data` is a message as specified. Its cells are moved to their new places, so it mostly stays valid.
    """
    spec, (label, layout) = SPECS[feed], specified_layout(feed, choice)
    paths = list(layout.cells)[layout.header_cells : len(layout.widths)]
    names = [HEADER, *(re.sub(r"\.\d+", "", path) for path in paths)]
    edits = [(names[choice[at] % len(names)], choice[at + 1]) for at in range(4, CHOICE_BYTES, 2)]
    fields = dict(zip(names[1:], map(layout.cells.get, paths), strict=True))
    widths = {
        name: number % (9 if _is_binary(fields[name]) else 40)
        for name, number in edits[:3]
        if name != HEADER and not spec.is_rows
    }
    skip_after = {name: number**2 % 700 for name, number in edits[3:] if number}
    formats = [each for bit, each in enumerate(_DATE_FORMATS) if choice[3] >> bit & 1][:4]
    change = {"widths": widths, "skip_after": skip_after}
    if (choice[2] & 1 and label != BHAVCOPY) or spec.names_its_codes:
        change["like"], label = label, "XN" if spec.has_lettered_codes else "77"
    source = {"messages": {label: change}, "date_formats": formats, "decode_longer": bool(choice[2] & 2)}
    try:
        parse_settings({"sources": {feed: source}})
    except SetupError:
        return None

    data, filler = data[: layout.size].ljust(layout.size), data[layout.size :] or b"?"
    pieces = [data[: sum(layout.widths[: layout.header_cells])]] if layout.header_cells else []
    for name, path in zip(names, [None, *paths], strict=True):
        if path:
            field, cell = layout.cells[path], data[layout.span(path)]
            pieces.append(_resized(field, _respelt(field, cell, formats), widths.get(name, field.width)))
        count = skip_after.get(name, 0) + layout.skips.get(path, 0)
        pieces += [filler[:9]] * count if spec.is_rows else [(filler * count)[:count]]
    return _raws(spec, label, pieces), source


def _respelt(field, cell, formats):
    with suppress(ValueError):
        if field.kind is Kind.DATE and formats and isinstance(day := parse_date(text_of(cell)), date):
            return day.strftime(formats[0]).encode()
    return cell


def _is_binary(field):
    return field.kind.value >= Kind.INT.value


def _resized(field, cell, width):
    if field.kind in _NUMBERS:
        return cell.rjust(width)[max(len(cell), width) - width :]
    return cell.ljust(width, cell[-1:] if _is_binary(field) else b" ")[:width]


def _raws(spec, label, pieces):
    if spec.is_rows:
        return file("U_11112024_100000.csv", b",".join([label.encode(), *pieces]), feed=spec.name)
    data = b"".join(pieces)
    if label == BHAVCOPY:
        return file("CMBhavcopy_11112024.txt", data)
    if spec.is_files:
        record = int(label).to_bytes(2, "little") + data[2:6] + len(data).to_bytes(2, "little") + data[8:]
        return [*file("Securities.dat", record), *file("1.mkt", record)]
    pack, code = framing_of(spec.name).pack_message, spec.batches.code(label)
    # The transcoder takes a stream over after its first 16 numbers.
    return [batch(*(pack(code, number, data) for number in (17, 18, 18)), feed=spec.name)]
