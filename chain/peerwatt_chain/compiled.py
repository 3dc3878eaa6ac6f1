"""The compiled contracts that ship in `artifacts/`. Nothing else reads that folder.

It has a folder for each version of the contracts. Only the newest can be deployed, so the others keep just their ABI.
"""

import json
from functools import cache
from importlib.resources import files
from typing import Any, Final, Literal, get_args

from peerwatt_market.protocol.crypto import unhex

ContractsVersion = Literal[1, 2]
NEWEST: Final = 2

_FOLDER = files("peerwatt_chain") / "artifacts"


@cache
def everything() -> tuple[tuple[str, ContractsVersion], ...]:
    """Lists each contract of each version, the newest version first."""
    return tuple(
        (name.removesuffix(".json"), version)
        for version in reversed(get_args(ContractsVersion))
        for name in sorted(file.name for file in (_FOLDER / f"v{version}").iterdir())
        if name.endswith(".json")
    )


@cache
def abi(contract: str, version: ContractsVersion = NEWEST) -> list[dict[str, Any]]:
    """Describes a contract's constructor, functions, events and errors, as the compiler does."""
    return list(_artifact(contract, version)["abi"])


def bytecode(contract: str) -> bytes:
    """Returns the code that creates a contract. It is not cached, as only deploying needs it."""
    return unhex(_artifact(contract, NEWEST)["bytecode"])


def _artifact(contract: str, version: ContractsVersion) -> Any:
    return json.loads((_FOLDER / f"v{version}" / f"{contract}.json").read_text())
