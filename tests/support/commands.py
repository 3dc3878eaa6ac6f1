"""Runs `peerwatt` as a user does."""

import json
import subprocess
import sys
from pathlib import Path

PEERWATT = Path(sys.executable).with_name("peerwatt")


def peerwatt(*arguments, **options):
    return subprocess.run([PEERWATT, *map(str, arguments)], capture_output=True, text=True, check=False, **options)


def peerwatt_json(*arguments, **options):
    result = peerwatt(*arguments, "--json", **options)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def one_message(*arguments, **options):
    """The single line that a failing command prints."""
    result = peerwatt(*arguments, **options)
    assert result.returncode != 0
    assert (result.stdout, result.stderr.count("\n")) == ("", 1), result.stderr
    return result.stderr
