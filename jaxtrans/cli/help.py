"""The text of --help: options in groups, with no names of Python types."""

from collections import defaultdict
from typing import Any

from typer.core import TyperCommand, TyperGroup

_OTHER = "Other"


def _describe(parameter: Any) -> tuple[str, str]:
    if parameter.param_type_name == "argument":
        return parameter.metavar, parameter.help
    names, text = ", ".join(sorted(parameter.opts, key=len)), parameter.help or ""
    if parameter.is_flag:
        return names, text
    shown = parameter.default if parameter.show_default is True else parameter.show_default
    if parameter.required:
        text += " Required."
    elif shown is not None and shown is not False:
        text += f" [default: {shown}]"
    return f"{names} {parameter.metavar}", text


def _write(command: Any, context: Any, formatter: Any, usage: str, **first: list) -> None:
    groups = defaultdict(list, first)
    for parameter in command.get_params(context):
        is_argument = parameter.param_type_name == "argument"
        group = "Input" if is_argument else getattr(parameter, "rich_help_panel", None) or _OTHER
        groups[group].append(_describe(parameter))
    formatter.write_usage(context.command_path, usage)
    formatter.write_paragraph()
    formatter.write_text(command.help)
    for title, rows in groups.items():
        with formatter.section(title):
            formatter.write_dl(rows)
    if command.epilog:
        formatter.write_paragraph()
        formatter.write_text(command.epilog)


class Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [each for each in self.params if each.param_type_name == "argument"]
        return [*(str(each.metavar) for each in arguments), "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write(self, ctx, formatter, " ".join(self.collect_usage_pieces(ctx)))


class Commands(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        rows = [
            (name, str(command.help).partition("\n\n")[0])
            for name, command in self.commands.items()
        ]
        _write(self, ctx, formatter, "COMMAND [ARGUMENTS]", Commands=rows)
