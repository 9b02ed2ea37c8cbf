"""Finds the subcommand, and turns every expected failure into one line."""

import argparse
import gc
import importlib
import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer
from confluent_kafka import KafkaException

from nsebus.base.errors import IncompleteError, NsebusError
from nsebus.base.version import VERSION

COMMANDS = {
    "Run": ("demo", "up", "down", "receive", "decode", "process", "registry", "gateway", "simulate"),
    "Read": ("tail", "export", "chart", "chain", "inspect"),
    "Load": ("ingest", "replay", "repair", "retract", "archive", "restore"),
    "Operate": ("status", "days", "doctor", "reconcile", "topics", "transactions", "password", "token"),
}
"""Each is a module of this package with a function named `command`."""
_CONFIG_HELP = (
    "--config FILE names the settings file. Default: NSEBUS_CONFIG, that of a running up, ./nsebus.toml."
)
COULD_NOT_RUN = 2
_PANELS = {name: panel for panel, names in COMMANDS.items() for name in names}


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"nsebus {VERSION}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the release, and exit.")
    ] = False,
) -> None:
    """NSE India's vendor feeds as typed, ordered, replayable Kafka topics."""


def build_app(wanted: str | None) -> typer.Typer:
    """Imports only the wanted command, since Faust alone takes most of a second."""
    app = typer.Typer(
        rich_markup_mode=None if wanted in _PANELS else "rich",  # for the panels; a command's help is plain
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"max_content_width": 110},
    )
    app.callback(epilog=_CONFIG_HELP)(_root)
    for name in [wanted] if wanted and wanted in _PANELS else _PANELS:
        module = importlib.import_module(f"nsebus.cli.{name}")
        app.command(name, epilog=_CONFIG_HELP, rich_help_panel=_PANELS[name])(module.command)
    return app


def main() -> None:
    warnings.filterwarnings("ignore", module="asyncssh")  # about its own use of deprecated ciphers
    # --config may stand before or after the subcommand, and child processes inherit it.
    parser = argparse.ArgumentParser(prog="nsebus", add_help=False, allow_abbrev=False)
    parser.add_argument("--config", type=Path)
    known, arguments = parser.parse_known_args()
    if known.config:
        os.environ["NSEBUS_CONFIG"] = str(known.config.absolute())
    try:
        gc.disable()  # importing makes much, and leaves next to no garbage
        app = build_app(arguments[0] if arguments else None)
        gc.freeze()
        gc.enable()
        sys.exit(app(arguments or ["--help"], prog_name="nsebus", standalone_mode=False))
    except typer.TyperException as error:
        command = [word for word in arguments[:1] if word in _PANELS]
        _fail(f"{error.format_message().rstrip('.')}; see {' '.join(['nsebus', *command, '--help'])}")
    except typer.Abort:
        sys.exit(128 + signal.SIGINT)
    except IncompleteError as error:
        _fail(str(error), 1)
    except NsebusError as error:
        _fail(str(error))
    except KafkaException as error:
        _fail(f"Kafka says: {error.args[0].str()}; run nsebus doctor")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(128 + signal.SIGPIPE)
    except OSError as error:
        if error.filename is None:
            raise
        _fail(f"cannot use {error.filename} ({error.strerror}); check the path, its permissions and the disk")


def _fail(message: str, status: int = COULD_NOT_RUN) -> None:
    print(f"nsebus: {' '.join(message.splitlines())}", file=sys.stderr)
    sys.exit(status)
