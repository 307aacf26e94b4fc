"""Writes the reference from the code, where a page says `<!-- generated: NAME -->`."""

import ast
import html
import inspect
import json
import re
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

import fedecg
from fedecg.cli import app
from fedecg.config import Options, Settings
from fedecg.data.tasks import TASKS
from fedecg.models.members import MEMBERS

_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "under"}
# Public names that no section lists go in the last.
_SECTIONS = {
    "Running": ("simulate", "Settings", "Run", "InputError"),
    "Classifying": ("load_model", "Model", "Classification"),
    "Data": ("Recordings", "Task", "Windows"),
    "Auditing": ("run_audit", "load_view", "View"),
    "Pieces": ("Strategy", "ClientRound", "ServerRound", "Attack", "Callback", "Round"),
}
_MODULES = {"Masking by itself": "secagg", "Masking in a Flower app": "flower"}
_MADE_BY_USERS = ("Recordings", "Task", "TensorBoard", "MLflow", "Masked")
_WITH_INTERNAL_METHODS = ("Settings", "Task", "Windows", "Masked")


def _entry(term: str, remark: str, meaning: str) -> str:
    return f"{term}{f' *{remark}*' if remark else ''}\n:   {' '.join(meaning.split())}"


def _help(text: str) -> str:
    """Return a terminal's text as Markdown, in which a flag is code."""
    return re.sub(r"(?<![\w`-])--[a-z-]+", r"`\g<0>`", html.escape(text, quote=False))


def _flag(flag: Any) -> str:
    if flag.param_type_name == "argument":
        name = flag.metavar or flag.name.upper()
        return name if flag.required or name.startswith("[") else f"[{name}]"
    return " ".join(filter(None, [" / ".join(flag.opts + flag.secondary_opts), flag.metavar]))


def commands() -> Iterator[str]:
    for name, command in typer.main.get_command(app).commands.items():
        flags = sorted(command.params, key=lambda flag: flag.param_type_name)
        usage = [_flag(f) for f in flags if f.required or f.param_type_name == "argument"]
        usage += ["[OPTIONS]"] * (len(usage) < len(flags))
        yield f"## {name}\n\n```text\nfedecg {name} {' '.join(usage)}\n```\n\n{_help(command.help)}"
        for panel in dict.fromkeys(flag.rich_help_panel for flag in flags):
            yield f"#### {panel}" if panel else ""
            for flag in (flag for flag in flags if flag.rich_help_panel == panel):
                default = "on" if flag.default is True else flag.default
                remark = f"{default} by default" if default else ""
                yield _entry(f"**`{_flag(flag)}`**", remark, _help(flag.help))


def _as_toml(value: object) -> str:
    return f"`{json.dumps(value)}`"


def _choices(annotation: object) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(map(_as_toml, get_args(annotation)))
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def _default_and_limits(field: FieldInfo) -> str:
    plain = isinstance(field.default, str | int | float | tuple) and field.default != ()
    parts = [f"default {_as_toml(field.default)}"] if plain else []
    if choices := [choice for choice in _choices(field.annotation) if choice not in str(parts)]:
        parts.append(f"{'or ' * plain}{' or '.join(choices)}")
    for rule in field.metadata:
        limits = ((words, getattr(rule, key, None)) for key, words in _BOUNDS.items())
        parts += [f"{words} {limit:,.12g}" for words, limit in limits if limit is not None]
    return "; ".join(parts)


def settings() -> Iterator[str]:
    source = inspect.getsource(Options)
    lines, (_, *body) = source.splitlines(), ast.parse(source).body[0].body
    for key, meaning in zip(body[::2], body[1::2], strict=True):  # each key has a docstring
        if heading := re.fullmatch(r"\s*# (.+)", lines[key.lineno - 2]):
            yield f"## {heading[1]}"
        remark = _default_and_limits(Settings.model_fields[key.target.id])
        yield _entry(f"**`{key.target.id}`**", remark, meaning.value.value)

    yield "## Built-in members"
    for name, member in MEMBERS.items():
        source = Path(find_spec(member.path.partition(":")[0]).origin)  # importing loads torch
        module = ast.parse(source.read_text("utf-8"))
        summary = ast.get_docstring(module).partition("\n\n")[0]
        fits = "beats" if member.beats else "one lead or several" if member.on_leads else "one lead"
        yield _entry(f"**`{name}`**", fits, summary)

    yield "## What each task changes"
    for name, task in TASKS.items():
        if changes := [f"`{key} = {json.dumps(own)}`" for key, own in task.settings.items()]:
            yield _entry(f"**`{name}`**", "", ", ".join(changes))


def _documented(module: str, name: str) -> str:
    options = {"merge_init_into_class": name in _MADE_BY_USERS}
    options |= {"members": False} if name in _WITH_INTERNAL_METHODS else {}
    return f"::: {module}.{name}\n    options: {json.dumps(options)}"


def api() -> Iterator[str]:
    listed = {*_MODULES.values(), *(name for names in _SECTIONS.values() for name in names)}
    for title, names in _SECTIONS.items():
        yield f"## {title}"
        yield from (_documented("fedecg", name) for name in names)
    yield from (_documented("fedecg", name) for name in fedecg.__all__ if name not in listed)
    for title, name in _MODULES.items():
        module = getattr(fedecg, name)
        yield f"## {title}\n\nThese are in `{module.__name__}`. {module.__doc__}"
        yield from (_documented(module.__name__, name) for name in module.__all__)


def on_page_markdown(markdown: str, **_: object) -> str:
    writers = {writer.__name__: writer for writer in (commands, settings, api)}
    return re.sub(r"<!-- generated: (\w+) -->", lambda m: "\n\n".join(writers[m[1]]()), markdown)
