"""Versioned TOML settings, checked against typed structures."""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Struct

from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.files import read_text

VERSION = 1

# Strings and comments are matched first, so that what they hold stays as it is.
_PASTED = re.compile(
    r"(?P<text>\"{3}(?:\\.|[^\\])*?\"{3}|'{3}.*?'{3}|\"(?:\\.|[^\"\\\n])*\"|'[^'\n]*'|#[^\n]*)"
    r"|[\u201c\u201e](?P<curly>[^\"\n\u201c\u201d]*)[\u201c\u201d]"
    r"|(?P<space>[\xa0\u2000-\u200a\u202f\u3000])|[\u200b\u200e\u200f\ufeff]|^[ \t\xa0]*(?:```|~~~)[^\n]*",
    re.DOTALL | re.MULTILINE,
)

Port = Annotated[int, Meta(ge=1, le=65535)]
Host = Annotated[str, Meta(pattern=r"^[\w.:-]{1,253}\Z")]
Url = Annotated[str, Meta(pattern=r"^https?://[^\s/]+\S*\Z")]


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    """A table of a settings file. An unknown key is an error, so that a misspelt one cannot go unnoticed."""


class Endpoint(Section, frozen=True, kw_only=True):
    """A host and a TCP port."""

    port: Port
    host: Host = "127.0.0.1"

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


S = TypeVar("S", bound=Struct)


def load(path: Path, kind: type[S]) -> S:
    """Reads a settings file. Paths in it are relative to its own folder."""

    def to_path(_: type, value: Any) -> Path:
        if not isinstance(value, str) or not value:
            raise TypeError("Expected a path")
        return path.parent / Path(value).expanduser()

    table = _read_table(path)
    version = table.pop("version", None)
    if version is None:
        raise PeerwattError(f"{path} must start with `version = {VERSION}`")
    if version not in (VERSION, str(VERSION)):
        raise PeerwattError(f"{path} is of version {version!r}; this release reads version {VERSION}")
    try:
        return msgspec.convert(table, kind, dec_hook=to_path)
    except msgspec.ValidationError as error:
        raise PeerwattError(f"{path}: {_plain(str(error))}") from None


def parse(text: str) -> dict[str, Any]:
    """Parses TOML as it is, or else without what pasting it from a page or a message added."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(_PASTED.sub(_as_typed, text))


def _read_table(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return parse(text)
    except tomllib.TOMLDecodeError as error:
        culprit = _character_at(_PASTED.sub(_as_typed, text), str(error))
        raise PeerwattError(f"{path} is not valid TOML: {error}{culprit}") from None
    except (RecursionError, ValueError):
        raise PeerwattError(f"{path} has a value that is nested too deeply, or a number that is too long") from None


def _as_typed(found: re.Match[str]) -> str:
    if found["curly"] is not None:
        return f'"{found["curly"]}"'
    return found["text"] or " " * len(found["space"] or "")


def _character_at(text: str, message: str) -> str:
    """Names the character at which the parser stopped, if it only looks like one that TOML knows."""
    place = re.search(r"line ([0-9]+), column ([0-9]+)", message)
    character = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
    if character.isascii():
        return ""
    return f"; there stands a {unicodedata.name(character, 'special character').lower()} (U+{ord(character):04X})"


def without_none(value: Any) -> Any:
    """Returns nested tables without the keys whose value is None, as TOML has no null."""
    if isinstance(value, dict):
        return {key: without_none(item) for key, item in value.items() if item is not None}
    return [without_none(item) for item in value] if isinstance(value, list | tuple) else value


def _plain(message: str) -> str:
    """msgspec's words, with the key first and its patterns named."""
    problem, _, key = message.partition(" - at `$.")
    problem = problem.replace("Object contains unknown field", "unknown setting")
    problem = problem.replace("Object missing required field", "missing setting")
    for start, name in (
        ("^0x", "an address: 0x and 40 hex digits"),
        ("^http", "an http(s) URL"),
        ("^[", "a host"),
    ):
        problem = re.sub(rf"`str` matching regex '{re.escape(start)}.*", name, problem)
    problem = problem[0].lower() + problem[1:]
    return f"{key.rstrip('`')}: {problem}" if key else problem
