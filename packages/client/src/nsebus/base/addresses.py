"""Where `nsebus up` put things, left under `NSEBUS_HOME` for the other commands."""

from pathlib import Path

from pydantic import BaseModel, ValidationError

from nsebus.base.files import replacing
from nsebus.base.settings.root import home_path


class Addresses(BaseModel):
    version: int = 1
    kafka: str | None = None
    registry: str | None = None
    gateway: str | None = None
    monitors: dict[str, str] = {}
    """Each service's `/metrics` and `/health` root."""

    @staticmethod
    def path() -> Path:
        return home_path() / "addresses.json"

    @classmethod
    def read(cls) -> "Addresses":
        try:
            return cls.model_validate_json(cls.path().read_bytes())
        except (OSError, ValidationError):
            return cls()

    def write(self) -> None:
        with replacing(self.path()) as draft:
            draft.write_text(self.model_dump_json(indent=2))
