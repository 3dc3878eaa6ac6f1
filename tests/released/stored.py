"""Opens what `record.py` kept of a release, and compares it with what today's code gives."""

import json
import lzma
import os
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
COMMITS = {"v1": "0392841"}


@dataclass(frozen=True)
class Release:
    folder: Path

    def __str__(self):
        return self.folder.name

    def read(self, name):
        return json.loads(lzma.decompress((self.folder / f"{name}.json.xz").read_bytes()))

    def unpack(self, name, into):
        with tarfile.open(self.folder / f"{name}.tar.xz") as archive:
            archive.extractall(into, filter="data")
        return into

    def communities(self):
        """The names of the communities that it stopped."""
        return sorted(self.read("messages"))

    def check_out(self, into):
        """Returns the words that run its own `peerwatt`, from git's history; None in a copy that lacks that."""
        archive = subprocess.run(["git", "archive", COMMITS[str(self)]], cwd=ROOT, capture_output=True, check=False)
        if archive.returncode:
            return None
        subprocess.run(["tar", "-x"], cwd=into, input=archive.stdout, check=True)
        path = os.pathsep.join(str(package.parent) for package in into.glob("*/peerwatt_*"))
        return ["env", f"PYTHONPATH={path}", sys.executable, "-m", "peerwatt_cli"]

    def contracts(self):
        """Each compiled contract's `abi` and `bytecode`, by its name."""
        return self.read("contracts")


RELEASES = [Release(folder) for folder in sorted(Path(__file__).parent.glob("v[0-9]*"))]


def lost(then, now, path=""):
    """The places where JSON no longer says what it said. Objects may have gained keys, and lists later items."""
    if isinstance(then, list) and isinstance(now, list):
        then, now = dict(enumerate(then)), dict(enumerate(now))
    if not (isinstance(then, dict) and isinstance(now, dict)):
        return [] if then == now else [f"{path} was {then!r}, and is {now!r}"]
    found = []
    for key, value in then.items():
        found += lost(value, now[key], f"{path}/{key}") if key in now else [f"{path}/{key} is gone"]
    return found


def keys(value, path=""):
    """The path of every key in some JSON, whatever its value."""
    if isinstance(value, list):
        return {found for item in value for found in keys(item, f"{path}[]")}
    if isinstance(value, dict):
        return {found for key, item in value.items() for found in (f"{path}/{key}", *keys(item, f"{path}/{key}"))}
    return set()
