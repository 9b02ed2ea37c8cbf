"""Every command's help explains all its options, that of a command added later too."""

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from nsebus.cli.main import COMMANDS, build_app

NAMES = [name for names in COMMANDS.values() for name in names]


def help_of(*command):
    done = CliRunner().invoke(build_app(*command or [None]), [*command, "--help"], prog_name="nsebus")
    assert done.exit_code == 0, done.exception
    return done.output


@pytest.mark.parametrize("command", [[], *([name] for name in NAMES)], ids=" ".join)
def test_it_shows_config(command):
    shown = help_of(*command)
    assert shown.count("--config FILE") == 1


@pytest.mark.parametrize("name", NAMES)
def test_every_option_is_listed_and_explained(name):
    command, shown = get_command(build_app(name)).commands[name], help_of(name)
    assert command.help
    for parameter in command.params:
        assert parameter.help, parameter.name
        assert parameter.hidden or all(word.lower().rstrip("s") in shown.lower() for word in parameter.opts)
