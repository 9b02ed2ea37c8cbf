"""The simulator's passwords and keys. Each is made once and kept, so that a restart changes no setting."""

import secrets
from collections.abc import Callable
from pathlib import Path

import asyncssh

from nsebus.base.errors import SetupError


def password_in(path: Path) -> str:
    return _kept(path, lambda: f"p{secrets.token_hex(3)}\n".encode()).decode("utf-8-sig", "replace").strip()


def key_in(path: Path) -> asyncssh.SSHKey:
    try:
        return asyncssh.import_private_key(
            _kept(path, lambda: asyncssh.generate_private_key("ssh-ed25519").export_private_key())
        )
    except asyncssh.KeyImportError:
        raise SetupError(f"{path} holds no usable key; delete it, and a new one is made") from None


def _kept(path: Path, make: Callable[[], bytes]) -> bytes:
    if not path.exists():
        path.touch(0o600)
        path.write_bytes(make())
    return path.read_bytes()
