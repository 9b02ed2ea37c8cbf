"""Every command's help is in a user's words, that of a command added later too."""

import re

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from nsebus.cli.main import COMMANDS, build_app

NAMES = [name for names in COMMANDS.values() for name in names]
PYTHON = re.compile(r"<[a-z]|list\[|\{\w|\.{4}|\b(None|True|False|inf)\b|[<>]=|PosixPath")


def help_of(*command):
    done = CliRunner().invoke(build_app(*command or [None]), [*command, "--help"], prog_name="nsebus")
    assert done.exit_code == 0, done.exception
    return done.output


@pytest.mark.parametrize("command", [[], *([name] for name in NAMES)], ids=" ".join)
def test_it_shows_config_and_nothing_of_python(command):
    shown = help_of(*command)
    assert shown.count("--config FILE") == 1
    assert not PYTHON.search(shown), shown


@pytest.mark.parametrize("name", NAMES)
def test_every_option_is_listed_and_explained(name):
    command, shown = get_command(build_app(name)).commands[name], help_of(name)
    assert command.help
    for parameter in command.params:
        assert parameter.help, parameter.name
        assert parameter.hidden or all(word.lower().rstrip("s") in shown.lower() for word in parameter.opts)


def test_values_defaults_and_repeats_are_spelt_out():
    assert help_of("inspect").startswith("Usage: nsebus inspect [OPTIONS] PATH...\n")
    shown = " ".join(help_of("simulate").split())
    assert "--days N Weekdays to play in a row. From 1 to 1000. Default: 1." in shown
    assert "--wait / --no-wait Hold the day until a client logs in. Default: --wait." in shown
    assert "that can come so. May be repeated." in shown
