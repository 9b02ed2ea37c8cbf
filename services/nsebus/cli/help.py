"""Writes every command's `--help`, in a user's words. Typer's own shows Python's types."""

import inspect
import math
from collections.abc import Iterator
from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup, TyperOption

CONFIG_HELP = "The settings file. Default: NSEBUS_CONFIG, that of a running nsebus up, ./nsebus.toml."
_VALUE_NAMES = {"int": "N", "float": "NUMBER", "Path": "PATH"}
_NAME_COLUMNS = 32


class Command(TyperCommand):
    """A subcommand. It lists `--config` too, which `main` takes before Typer sees it."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        arguments = [each for each in self.params if isinstance(each, TyperArgument)]
        usage = [_name_of(each) if each.required else f"[{_name_of(each)}]" for each in arguments]
        _write_start(self, ctx, formatter, " ".join(["[OPTIONS]", *usage]))
        _write_rows(formatter, "Arguments", [(_name_of(each), _description(each)) for each in arguments])
        _write_options(self, ctx, formatter)


class RootCommand(TyperGroup):
    """`nsebus` itself, which lists its subcommands by what they are for."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_start(self, ctx, formatter, "[OPTIONS] COMMAND ...")
        panels: dict[str, list[tuple[str, str]]] = {}
        for name, command in self.commands.items():
            summary = " ".join(inspect.cleandoc(command.help or "").partition("\n\n")[0].split())
            panels.setdefault(getattr(command, "rich_help_panel", "Commands"), []).append((name, summary))
        for panel, rows in panels.items():
            _write_rows(formatter, panel, rows)
        _write_options(self, ctx, formatter)


def _write_start(command: Command | RootCommand, ctx: Any, formatter: Any, usage: str) -> None:
    formatter.write_usage(ctx.command_path, usage)
    formatter.write_paragraph()
    formatter.write_text(inspect.cleandoc(command.help or ""))


def _write_options(command: Command | RootCommand, ctx: Any, formatter: Any) -> None:
    options = [each for each in command.get_params(ctx) if isinstance(each, TyperOption) and not each.hidden]
    rows = [(_spelling(each), _description(each)) for each in options]
    rows.insert(-1, ("--config FILE", CONFIG_HELP))
    _write_rows(formatter, "Options", rows)


def _write_rows(formatter: Any, title: str, rows: list[tuple[str, str]]) -> None:
    if rows:
        with formatter.section(title):
            formatter.write_dl(rows, col_max=_NAME_COLUMNS)


def _name_of(argument: TyperArgument) -> str:
    name = (argument.metavar or argument.name or "").upper().removesuffix("...")
    return name if argument.nargs == 1 else f"{name}..."


def _spelling(option: TyperOption) -> str:
    names = " / ".join(", ".join(each) for each in (option.opts, option.secondary_opts) if each)
    if option.is_flag:
        return names
    kind = option.type_descriptor
    choices = "|".join(str(getattr(each, "value", each)) for each in kind.choices or ())
    last_word = max(option.opts, key=len).rpartition("-")[2].upper()
    value = _VALUE_NAMES.get(option.bare_type().removeprefix("list[").removesuffix("]"), last_word)
    return f"{names} {option.metavar or choices or value}"


def _description(parameter: TyperArgument | TyperOption) -> str:
    return " ".join([parameter.help or "", *_notes(parameter)]).strip()


def _notes(parameter: TyperArgument | TyperOption) -> Iterator[str]:
    said, default = parameter.help or "", parameter.default
    if parameter.min is not None and parameter.max is not None:
        yield f"From {parameter.min} to {parameter.max}."
    if isinstance(parameter, TyperOption):
        if parameter.required:
            yield "Required."
        if parameter.type_descriptor.is_list and "repeat" not in said:
            yield "May be repeated."
        if parameter.secondary_opts:
            default = parameter.opts[0] if default else None
    if default is not False and default not in (None, "", (), [], math.inf) and "Default" not in said:
        yield f"Default: {getattr(default, 'value', default)}."
