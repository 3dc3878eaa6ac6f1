"""How a command reaches a community's contracts: by the operator's settings, or by a deployment file and a node."""

import sys
from argparse import Namespace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt_cli import arguments
from peerwatt_runtime.errors import PeerwattError

if TYPE_CHECKING:
    from peerwatt_chain.client.contracts import Contracts
    from peerwatt_chain.deployment import Deployment
    from peerwatt_market.protocol.crypto import Key

AS_MEMBER = "--rpc-url http://127.0.0.1:8545 --key member.key"
AS_ARBITER = "--rpc-url http://127.0.0.1:8545 --key arbiter.key"
EXAMPLE_ADDRESS = "0x" + "ab" * 20


def add_to(parser: arguments.Parser, *, sends: bool = True, metavar: str = "FILE.toml") -> None:
    """Adds the file that names the community, the node, `--json`, and for a command that sends, the key."""
    whose = "the operator's community.toml, or for anyone else, deployment.toml with --rpc-url"
    parser.add_argument("settings", type=Path, metavar=metavar, help=whose)
    parser.add_argument("--rpc-url", metavar="URL", help="of a chain node; then the file is deployment.toml")
    if sends:
        parser.add_argument("--key", type=Path, metavar="FILE", help="(default, with community.toml: the operator's)")
    arguments.add_json(parser)


def reading(given: Namespace) -> "Contracts":
    """Connects to the contracts, to read them."""
    return _connect(given)[0]


def sending(given: Namespace) -> tuple["Contracts", "Key"]:
    """Connects to the contracts, and reads the key that sends."""
    from peerwatt_runtime import keyfile

    if given.rpc_url and not given.key:
        raise PeerwattError("with --rpc-url, name the key that sends with --key")
    contracts, key_file = _connect(given)
    return contracts, keyfile.read(key_file)


def deployment_of(given: Namespace) -> "Deployment":
    """Reads the deployment that a command's file is, or names."""
    from peerwatt_chain import deployment
    from peerwatt_chain.deploying.settings import CommunitySettings
    from peerwatt_runtime import settings

    return deployment.load(
        given.settings if given.rpc_url else settings.load(given.settings, CommunitySettings).deployment
    )


def require_version_2(contracts: "Contracts", what: str) -> None:
    """Raises if the community is on version 1 of the contracts, which cannot do `what`."""
    from peerwatt_chain import version_1

    if contracts.deployment.contracts == 1:
        raise PeerwattError(f"version 1 of the contracts cannot {what}; {version_1.REMEDY}")


def warn_of_version_1(deployment: "Deployment") -> None:
    """Tells the operator on stderr what its contracts leave open, if they are of version 1."""
    from peerwatt_chain import version_1

    if notice := version_1.notice(deployment):
        print(notice, file=sys.stderr)


def local_time(deployment: "Deployment", unix_time: int) -> datetime:
    """Returns a time as the community's clocks show it."""
    from zoneinfo import ZoneInfo

    return datetime.fromtimestamp(unix_time, UTC).astimezone(ZoneInfo(deployment.timezone))


def _connect(given: Namespace) -> tuple["Contracts", Path]:
    from peerwatt_chain import deployment
    from peerwatt_chain.client.connection import journal_beside
    from peerwatt_chain.client.contracts import Contracts
    from peerwatt_chain.deploying.settings import CommunitySettings
    from peerwatt_runtime import settings

    key_file = getattr(given, "key", None)
    if given.rpc_url:
        journal = journal_beside(key_file or given.settings)
        return Contracts.open(given.rpc_url, given.settings, journal), key_file or Path()
    try:
        community = settings.load(given.settings, CommunitySettings)
    except PeerwattError as refusal:
        try:
            deployment.load(given.settings)
        except PeerwattError:
            raise refusal from None
        raise PeerwattError(f"{given.settings} names no chain node; add --rpc-url") from None
    contracts = Contracts.open(community.rpc_url, community.deployment, journal_beside(community.deployment))
    return contracts, key_file or community.operator_key
