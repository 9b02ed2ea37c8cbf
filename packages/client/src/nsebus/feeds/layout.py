"""The vocabulary in which a message is declared. Its schema, decoders and encoder all derive from that."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple


class Kind(Enum):
    """How a field is spelt on the wire."""

    TEXT = auto()
    CODE = auto()
    """Text that is upper case whenever NSE sends it."""
    PAN = auto()
    FLAG = auto()
    BBMM = auto()
    COUNT = auto()
    PRICE = auto()
    AMOUNT = auto()
    """A price with room for a day's turnover."""
    BAND_LOW = auto()
    BAND_HIGH = auto()
    DATE = auto()
    DATETIME = auto()
    TIME_IF_GIVEN = auto()
    """The moment in a date that has a time of day, and null for a date alone."""
    SECONDS = auto()
    SESSION = auto()
    """Reads a market type, and gives the number of times that market has reopened."""
    # The rest are binary and little-endian.
    INT = auto()
    UNSIGNED = auto()
    HUNDREDTHS = auto()
    TEN_THOUSANDTHS = auto()
    FLOAT = auto()
    WHOLE_FLOAT = auto()
    BINARY_SECONDS = auto()
    BINARY_DATE = auto()
    FILLER = auto()


NEVER_BLANK = frozenset(
    {Kind.FLAG, Kind.INT, Kind.UNSIGNED, Kind.HUNDREDTHS, Kind.TEN_THOUSANDTHS, Kind.FLOAT, Kind.WHOLE_FLOAT}
)
DATE_KINDS = frozenset({Kind.DATE, Kind.DATETIME, Kind.TIME_IF_GIVEN})
BBMM_WORDS = {"0": "NONE", "1": "BUY_BACK", "2": "MARKET_MAKER", "3": "BOTH"}

HEADER = "header"
"""In `Layout.skips`, the place before a message's first field."""


class Naming(Enum):
    """How a message's `instrument` is made from its fields."""

    NONE = auto()
    CONTRACT = auto()
    SPREAD = auto()
    SECURITY = auto()
    INDEX = auto()


class Origin(Enum):
    WIRE = auto()
    GIVEN = auto()
    """Supplied by the decoder, such as a token's symbol."""
    CONSTANT = auto()


@dataclass(frozen=True)
class Field:
    name: str
    kind: Kind
    width: int
    doc: str
    origin: Origin = Origin.WIRE
    constant: str | bool | None = None
    required: bool = False
    """Blank is an error, not null."""
    optional: bool = False
    """Null in some vintages, though its kind has no blank."""
    letters: str = ""
    """A flag's letter for true, then that for false."""
    reads: str | None = None
    """The field whose bytes this one reads, if not its own."""
    null_when: tuple[str, bytes] | None = None
    """Null if the bytes of that neighbour start so; a single NUL means that they are all zero."""

    @property
    def nullable(self) -> bool:
        blankable = self.kind not in NEVER_BLANK and not self.required
        return blankable or self.optional or self.null_when is not None


@dataclass(frozen=True)
class Group:
    """A nested record, or a list of `repeat` of them."""

    name: str
    type_name: str
    doc: str
    fields: tuple[Field, ...]
    repeat: int | None = None


class Slot(NamedTuple):
    """A field, and where among a message's cells it finds its bytes."""

    field: Field
    cell: int
    guard: int | None


class Nest(NamedTuple):
    group: Group
    rows: tuple[tuple[Slot, ...], ...]


@dataclass(frozen=True, eq=False)
class Layout:
    """One message as it is sent. Each field has a cell: those on the wire first, then those given."""

    topic: str
    doc: str
    fields: tuple[Field | Group, ...]
    naming: Naming = Naming.NONE
    header_cells: int = 0
    """How many of the first cells frame the record, and so cannot move."""
    skips: Mapping[str, int] = dataclass_field(default_factory=dict)
    """By a field's path, how many bytes after it are passed over. In a CSV row they are cells."""

    def altered(self, **changes: Mapping[str, Any]) -> "Layout":
        """Another vintage or code of the same message, with the named fields changed."""
        if unknown := changes.keys() - {field.name for field in self.fields}:
            raise KeyError(unknown)
        fields = tuple(replace(field, **changes.get(field.name, {})) for field in self.fields)
        return replace(self, fields=fields)

    def without(self, *names: str) -> "Layout":
        """A version that does not send these fields, which are then null."""
        return self.altered(**{name: {**ABSENT, "width": 0} for name in names})

    def having(self, **constants: str | bool) -> "Layout":
        return self.altered(**{name: {"constant": value} for name, value in constants.items()})

    @cached_property
    def cells(self) -> dict[str, Field]:
        """By path, such as `leg1.symbol` or `markets.2.open`."""
        paths = sorted(self._paths(), key=lambda pair: not pair[1].width)
        return {path: field for path, field in paths if field.width or field.origin is Origin.GIVEN}

    @cached_property
    def widths(self) -> tuple[int, ...]:
        return tuple(field.width for field in self.cells.values() if field.width)

    @cached_property
    def size(self) -> int:
        return sum(self.widths) + sum(self.gaps)

    @cached_property
    def gaps(self) -> tuple[int, ...]:
        """What is passed over before each cell on the wire, and after the last."""
        gaps = [0]
        for path, field in self._paths():
            gaps += [0] if field.width else []
            gaps[-1] += self.skips.get(path, 0)
        gaps[self.header_cells] += self.skips.get(HEADER, 0)
        return tuple(gaps)

    @cached_property
    def constants(self) -> dict[str, str | bool | None]:
        """The values that the message's code stands for."""
        fields = (item for item in self.fields if isinstance(item, Field))
        return {field.name: field.constant for field in fields if field.origin is Origin.CONSTANT}

    def cell(self, path: str) -> int:
        return self._cell_numbers[path]

    def span(self, path: str) -> slice:
        """Where a field's bytes are."""
        cell = self.cell(path)
        start = sum(self.widths[:cell]) + sum(self.gaps[: cell + 1])
        return slice(start, start + self.cells[path].width)

    @cached_property
    def slots(self) -> tuple[Slot | Nest, ...]:
        """The published fields, in the schema's order."""
        return tuple(
            self._slot("", item)
            if isinstance(item, Field)
            else Nest(item, tuple(tuple(self._slot(p, f) for f in item.fields) for p in _prefixes(item)))
            for item in self.fields
            if isinstance(item, Group) or item.kind is not Kind.FILLER
        )

    @cached_property
    def _cell_numbers(self) -> dict[str, int]:
        return {path: number for number, path in enumerate(self.cells)}

    def _slot(self, prefix: str, field: Field) -> Slot:
        if field.origin is Origin.CONSTANT:
            return Slot(field, -1, None)
        guard = self.cell(prefix + field.null_when[0]) if field.null_when else None
        return Slot(field, self.cell(prefix + (field.reads or field.name)), guard)

    def _paths(self) -> Iterator[tuple[str, Field]]:
        for item in self.fields:
            if isinstance(item, Field):
                yield item.name, item
            else:
                yield from ((prefix + f.name, f) for prefix in _prefixes(item) for f in item.fields)


def _prefixes(group: Group) -> list[str]:
    if group.repeat is None:
        return [f"{group.name}."]
    return [f"{group.name}.{row}." for row in range(group.repeat)]


ABSENT: Mapping[str, Any] = {"origin": Origin.CONSTANT}
"""For `altered`: this vintage has something else in the field's place."""
