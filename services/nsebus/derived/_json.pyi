from collections.abc import Callable
from typing import Any

def dump(data: Any, write: Callable[[bytes], object]) -> None: ...
