from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

from nsebus.avro._rows import Step

_Row = TypeVar("_Row")

WIDEST: int

class CompactRow:
    def __getattr__(self, name: str) -> Any: ...
    def __getitem__(self, where: int | slice) -> Any:
        """A slice is a plain tuple."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Any]: ...
    def _replace(self, **changes: Any) -> CompactRow: ...

class Shape:
    """The names of a row's fields."""

    names: tuple[str, ...]
    def make(self, values: Iterable[Any]) -> CompactRow: ...
    def pick(self, rows: list[CompactRow], places: Sequence[int]) -> list[CompactRow]:
        """Rows of this shape, whose fields are at these places in the others."""

def shape_of(names: Iterable[str]) -> Shape:
    """The same names give the same shape."""

def shared(value: _Row) -> _Row:
    """An equal text that is in use already, if there is one. Anything else comes back as it is."""

class CompactReader:
    def __init__(self, plan: Step, shape: Shape) -> None: ...
    def read(self, value: bytes) -> CompactRow: ...

def runs(rows: list[_Row], name: str) -> list[list[_Row]]:
    """Of neighbours that agree in this field."""

def has_any(rows: list[Any], name: str) -> bool: ...
def extremes(rows: list[Any], name: str, start: int = ..., stop: int = ...) -> tuple[int, ...]:
    """The least and the most of the field's numbers from `start` to before `stop`; empty if it has none."""

def follow(rows: list[Any], name: str, last: int) -> tuple[int, bool]:
    """The field's last number, and whether it ever falls. None and 0 are passed over."""
