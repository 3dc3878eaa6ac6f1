"""Prints what the installed Peerwatt takes settings files to mean, with every default filled in.

Standard input is JSON: for each file, a command that reads it. The command is stopped as soon as it has, so nothing
is started and no address in a file is contacted.
"""

import json
import sys
from pathlib import Path
from unittest.mock import patch

import msgspec

from peerwatt_cli.main import build_parser
from peerwatt_runtime import settings


class _Loaded(BaseException):
    """Carries the settings out of a command, past its handlers of errors."""


def _plain(value):
    if isinstance(value, msgspec.Struct):
        fields = {field.encode_name: getattr(value, field.name) for field in msgspec.structs.fields(value)}
        return {key: _plain(item) for key, item in fields.items() if item is not None}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return msgspec.to_builtins(value, enc_hook=str)


def meaning(file, command):
    load = settings.load

    def load_and_stop(path, kind):
        loaded = load(path, kind)
        if Path(path).resolve() == file.resolve():
            raise _Loaded(loaded)
        return loaded

    went_on = SystemExit(f"`peerwatt {command}` did not read {file} through `settings.load`")
    given = build_parser().parse_args(command.split())
    try:
        with patch.object(settings, "load", load_and_stop), patch("socket.socket.connect", side_effect=went_on):
            given.run(given)
    except _Loaded as stopped:
        return _plain(stopped.args[0])
    raise went_on


if __name__ == "__main__":
    print(json.dumps({file: meaning(Path(file), command) for file, command in json.load(sys.stdin).items()}))
