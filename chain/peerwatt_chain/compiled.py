"""The compiled contracts that ship in `artifacts/`. Nothing else reads that folder."""

import json
from functools import cache
from importlib.resources import files
from typing import Any

from peerwatt_market.protocol.crypto import unhex

_FOLDER = files("peerwatt_chain") / "artifacts"


@cache
def names() -> tuple[str, ...]:
    """Lists the contracts, in alphabetical order."""
    return tuple(sorted(file.name.removesuffix(".json") for file in _FOLDER.iterdir() if file.name.endswith(".json")))


@cache
def abi(contract: str) -> list[dict[str, Any]]:
    """Describes a contract's constructor, functions, events and errors, as the compiler does."""
    return list(_artifact(contract)["abi"])


def bytecode(contract: str) -> bytes:
    """Returns the code that creates a contract. It is not cached, as only deploying needs it."""
    return unhex(_artifact(contract)["bytecode"])


def _artifact(contract: str) -> Any:
    return json.loads((_FOLDER / f"{contract}.json").read_text())
