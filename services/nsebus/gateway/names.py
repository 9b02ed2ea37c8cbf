"""An index from the names of instruments and symbols to whatever has them."""

from collections.abc import Hashable, Iterable
from typing import Generic, TypeVar

T = TypeVar("T", bound=Hashable)


class NameIndex(Generic[T]):
    def __init__(self) -> None:
        self.members: dict[str | None, set[T]] = {}

    def add(self, name: str | None, member: T) -> None:
        if name is not None:
            self.members.setdefault(name, set()).add(member)

    def remove(self, name: str | None, member: T) -> None:
        if members := self.members.get(name):
            members.discard(member)
            if not members:
                del self.members[name]

    def find(self, names: Iterable[str]) -> set[T]:
        return {member for name in names for member in self.members.get(name, ())}
