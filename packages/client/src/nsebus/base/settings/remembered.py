"""The settings file that `nsebus up` was started with, remembered for the other commands until `down`."""

import re
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ValidationError

from nsebus.base.files import replacing
from nsebus.base.settings.root import home_path

PATH_KEY = re.compile(r"(.*_)?(file|folder)|known_hosts|location")
"""The name of a setting that is a path."""
_ROOTED = re.compile(r"~|\w+://|$")


class SettingsFile(BaseModel):
    version: int = 1
    path: Path | None
    """Absolute; None if there is no file."""
    folder: Path
    """Where its relative paths start."""

    @classmethod
    def remembered(cls) -> Self | None:
        try:
            return cls.model_validate_json(_note().read_bytes())
        except (OSError, ValidationError):
            return None

    def remember(self) -> None:
        with replacing(_note()) as draft:
            draft.write_text(self.model_dump_json(indent=2), encoding="utf-8")

    @staticmethod
    def forget() -> None:
        _note().unlink(missing_ok=True)

    def with_absolute_paths(self, table: dict[str, Any]) -> dict[str, Any]:
        def absolute(key: str, value: Any) -> Any:
            if isinstance(value, dict):
                return self.with_absolute_paths(value)
            is_relative = PATH_KEY.fullmatch(key) and isinstance(value, str) and not _ROOTED.match(value)
            return str(self.folder / value) if is_relative else value

        return {key: absolute(key, value) for key, value in table.items()}


def _note() -> Path:
    return home_path() / "run" / "settings-file.json"
