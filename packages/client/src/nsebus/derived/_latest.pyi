from collections.abc import Iterable
from typing import Any

from nsebus.derived.rows import Quote

def keep_newer(quotes: Iterable[Quote], kept: dict[str, Any], changed: set[str], day_ends: int) -> list[Any]:
    """Keeps each that is plainly newer than its instrument's. Gives the normal market's other quotes."""
