"""What a receiver remembers across restarts: small versioned JSON files beside its spool."""

import secrets
import socket
from pathlib import Path
from typing import Self

import structlog
from pydantic import BaseModel, Field, ValidationError

from nsebus.base.errors import SetupError
from nsebus.base.files import replacing
from nsebus.base.settings import Settings
from nsebus.base.settings.root import home

log = structlog.get_logger(__name__)

VERSION = 1


def state_folder(settings: Settings, source: str) -> Path:
    return (settings.spool.folder or home() / "spool").expanduser().absolute() / source


class StateFile(BaseModel):
    """One JSON file, with the version of its format."""

    version: int = VERSION

    @classmethod
    def load(cls, path: Path) -> Self | None:
        """None if it is absent or damaged: forgetting costs repeats, but not starting would cost data."""
        try:
            text = path.read_bytes()
            version = StateFile.model_validate_json(text).version
            if version > VERSION:
                raise SetupError(f"{path} is in format {version}; upgrade nsebus, or delete that file")
            return cls.model_validate_json(text)
        except FileNotFoundError:
            return None
        except ValidationError:
            log.warning("ignored a damaged file", file=str(path))
            return None

    def save(self, path: Path) -> bool:
        """False if the disk refuses; the file is then as it was."""
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with replacing(path) as draft:
                draft.write_text(self.model_dump_json(), encoding="utf-8")
        except OSError:
            return False
        return True


class Identity(StateFile):
    origin: str = Field(default_factory=lambda: f"{socket.gethostname()}-{secrets.token_hex(3)}")


def origin_of(folder: Path) -> str:
    """The receiver's name. It belongs to the spool, so it outlives a container and its host name."""
    path = folder / "identity.json"
    known = Identity.load(path)
    if known:
        return known.origin
    identity = Identity()
    if not identity.save(path):
        raise SetupError(f"cannot write to {folder}; free its disk, or change spool.folder")
    return identity.origin
