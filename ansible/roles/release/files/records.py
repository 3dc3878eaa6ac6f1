#!/usr/bin/python3
"""Saves and restores a service's folder of records. It needs only the system's Python."""

import argparse
import os
import shutil
import sqlite3
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

# What only the running process has a use for.
_PASSING = ("*.lock", "*-wal", "*-shm", "*.new", "*.sending.json")


def save(folder: Path, archive: Path) -> None:
    """Safe while the service runs."""
    draft = archive.with_name(archive.name + ".new")
    with _scratch(folder) as copy:
        shutil.copytree(folder, copy, ignore=shutil.ignore_patterns("*.db", *_PASSING), dirs_exist_ok=True)
        for database in folder.rglob("*.db"):
            with _opened(database) as source, _opened(copy / database.relative_to(folder)) as target:
                source.backup(target)
        with tarfile.open(draft, "w:gz", compresslevel=1) as tar:
            tar.add(copy, arcname=".")
    os.sync()
    draft.replace(archive)


def restore(folder: Path, archive: Path) -> None:
    """The service must be stopped. What was there is kept beside the folder."""
    with _unpacked(archive, folder) as copy:
        if not (databases := list(copy.glob("*.db"))):
            raise ValueError("it holds no database")
        for database in databases:
            ours, theirs = _owner(folder / database.name), _owner(database)
            if ours not in (None, theirs):
                raise ValueError(f"it holds the records of {theirs}, not of {ours}")
        folder.rename(_aside(folder))
        copy.rename(folder)
    os.sync()


def revert(folder: Path, archive: Path) -> None:
    """Puts back each database whose format has changed since it was saved. The others keep what they have gained."""
    with _unpacked(archive, folder) as copy:
        for saved in copy.glob("*.db"):
            database = folder / saved.name
            if _ask(database, "PRAGMA user_version") != _ask(saved, "PRAGMA user_version"):
                aside = _aside(folder)
                aside.mkdir(exist_ok=True)
                for file in list(folder.glob(f"{saved.name}*")):
                    file.rename(aside / file.name)
                saved.rename(database)
    os.sync()


@contextmanager
def _unpacked(archive: Path, folder: Path) -> Iterator[Path]:
    with _scratch(folder) as copy:
        with tarfile.open(archive) as tar:
            for member in tar:
                if not (path := (copy / member.name).resolve()).is_relative_to(copy):
                    raise ValueError(f"{member.name} lies outside the folder")
                if member.isfile() and (content := tar.extractfile(member)):
                    path.parent.mkdir(parents=True, exist_ok=True)
                    with path.open("wb") as file:
                        shutil.copyfileobj(content, file)
        for database in copy.glob("*.db"):
            if _ask(database, "PRAGMA integrity_check") != "ok":
                raise ValueError(f"its {database.name} is damaged")
        owner = folder.stat()
        for path in (copy, *copy.rglob("*")):
            os.chown(path, owner.st_uid, owner.st_gid)
        yield copy


@contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    """On the folder's own file system, so that moving from it is one step."""
    with tempfile.TemporaryDirectory(dir=folder.parent) as parent:
        (path := Path(parent).resolve() / "records").mkdir()
        yield path


def _opened(database: Path) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(database))


def _ask(database: Path, query: str) -> Any:
    """None if the database is missing or cannot answer."""
    if not database.exists():
        return None
    try:
        with _opened(database) as db:
            return (db.execute(query).fetchone() or [None])[0]
    except sqlite3.DatabaseError:
        return None


def _owner(database: Path) -> Any:
    return _ask(database, "SELECT owner FROM identity")


def _aside(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.replaced-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}")


def main() -> None:
    """Runs the action on the command line, and exits with a message if it fails."""
    actions = {"save": save, "restore": restore, "revert": revert}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=actions)
    parser.add_argument("folder", type=Path)
    parser.add_argument("archive", type=Path)
    given = parser.parse_args()
    os.umask(0o077)
    try:
        actions[given.action](given.folder, given.archive)
    except (OSError, EOFError, ValueError, sqlite3.Error, tarfile.TarError) as error:
        sys.exit(f"cannot {given.action} {given.archive}: {' '.join(str(error).split())}")


if __name__ == "__main__":
    main()
