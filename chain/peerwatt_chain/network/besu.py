"""The files of a Besu QBFT network, from a description that holds no private key."""

import ipaddress
import json
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal

import coincurve
import tomli_w
from msgspec import Meta

from peerwatt_chain.deploying.settings import CommunitySettings
from peerwatt_chain.qbft import EPOCH_BLOCKS, MIN_GAS_LIMIT, MIN_VALIDATORS, MIX_HASH, Extra
from peerwatt_market.protocol.crypto import NO_ADDRESS, Address, Key, keccak, tohex, unhex
from peerwatt_runtime import files, settings
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.settings import Host, Port, Section

_SETTINGS_FOLDER = "/etc/besu"
_DATA_FOLDER = "/var/lib/besu"


class Peer(Section, frozen=True, kw_only=True):
    """One node of the network.

    A founder validates from genesis, a candidate once it is voted in, and an rpc node serves the community.
    """

    name: str
    role: Literal["founder", "candidate", "rpc"]
    public_key: str
    ip: str
    p2p_port: Port = 30303
    rpc_port: Port = 8545
    rpc_names: tuple[Host, ...] = ()  # Host names by which clients reach an rpc node.

    def __post_init__(self) -> None:
        if not (self.name.isascii() and self.name.replace("-", "").isalnum()):
            raise ValueError(f"the name {self.name!r} must be of letters, digits and hyphens")
        try:
            coincurve.PublicKey(b"\x04" + unhex(self.public_key))
        except ValueError:
            raise ValueError("public_key must be the 128 hex digits that `peerwatt chain key` prints") from None
        try:
            ipaddress.IPv4Address(self.ip)
        except ValueError:
            raise ValueError(f"ip must be an IPv4 address, not {self.ip!r}: Besu's peer lists take no names") from None

    @property
    def address(self) -> str:
        """The address by which headers name the node as a validator."""
        return tohex(keccak(unhex(self.public_key))[12:])

    @property
    def enode(self) -> str:
        """The URL by which other nodes reach it."""
        return f"enode://{unhex(self.public_key).hex()}@{self.ip}:{self.p2p_port}"


class BesuNetwork(Section, frozen=True, kw_only=True):
    """The description of a network, as its operator writes it in `network.toml`."""

    chain_id: Annotated[int, Meta(gt=0, lt=2**53)]
    nodes: list[Peer]
    accounts: tuple[Address, ...] = ()  # That may send transactions, besides those of `community`.
    community: Path | None = None
    block_seconds: Annotated[int, Meta(ge=1, le=60)] = 5
    gas_limit: Annotated[int, Meta(ge=MIN_GAS_LIMIT, lt=2**53)] = 100_000_000

    def __post_init__(self) -> None:
        if len(self.founders) < MIN_VALIDATORS:
            raise ValueError(f"QBFT needs {MIN_VALIDATORS} founders to survive one fault, not {len(self.founders)}")
        uses = Counter(
            use
            for node in self.nodes
            for use in (
                f"the name {node.name.lower()}",
                f"the key of {node.address}",
                f"{node.ip}:{node.p2p_port}",
                f"{node.ip}:{node.rpc_port}",
            )
        )
        use, count = uses.most_common(1)[0]
        if count > 1:
            raise ValueError(f"{use} is used {count} times")
        if not self.accounts and self.community is None:
            raise ValueError("nobody could send a transaction: give `accounts`, `community` or both")

    @property
    def founders(self) -> list[str]:
        """The addresses of the validators at genesis, sorted."""
        return sorted(node.address for node in self.nodes if node.role == "founder")


def public_key(key: Key) -> str:
    """Returns a key's public half, by which Besu names a node: 128 hex digits after 0x."""
    return tohex(coincurve.PrivateKey(key.secret).public_key.format(compressed=False)[1:])


def write(network: BesuNetwork, folder: Path) -> list[Path]:
    """Writes a folder for each node. Run again, it updates peers and allowlists, but never a genesis."""
    genesis = _genesis(network)
    for path in folder.glob("*/genesis.json"):
        if files.read_text(path) != genesis:
            raise PeerwattError(
                f"these settings give another genesis than {path}, and so another chain; "
                'leave the founders as they were, and give a new validator the role "candidate"'
            )
    allowlists = {"nodes-allowlist": [node.enode for node in network.nodes], "accounts-allowlist": _senders(network)}
    for node in network.nodes:
        texts = {
            "genesis.json": genesis,
            "config.toml": tomli_w.dumps(_options(network, node)),
            "static-nodes.json": _json([other.enode for other in network.nodes if other is not node]),
            "permissions_config.toml": tomli_w.dumps(allowlists),
        }
        for name, text in texts.items():
            files.overwrite(folder / node.name / name, text.encode())
    return [folder / node.name for node in network.nodes]


def _genesis(network: BesuNetwork) -> str:
    extra = Extra(bytes(32), [unhex(address) for address in network.founders], [], b"", [])
    qbft = {
        "blockperiodseconds": network.block_seconds,
        "requesttimeoutseconds": 2 * network.block_seconds,
        "epochlength": EPOCH_BLOCKS,
    }
    return _json(
        {
            "config": {"chainId": network.chain_id, "londonBlock": 0, "zeroBaseFee": True, "qbft": qbft},
            "nonce": "0x0",
            "timestamp": "0x0",
            "extraData": tohex(extra.encode()),
            "gasLimit": hex(network.gas_limit),
            "baseFeePerGas": "0x0",
            "difficulty": "0x1",
            "mixHash": tohex(MIX_HASH),
            "coinbase": NO_ADDRESS,
            "alloc": {},
        }
    )


def _options(network: BesuNetwork, node: Peer) -> dict[str, Any]:
    serves = node.role == "rpc"
    return {
        "data-path": _DATA_FOLDER,
        "genesis-file": f"{_SETTINGS_FOLDER}/genesis.json",
        "node-private-key-file": f"{_SETTINGS_FOLDER}/node.key",
        "data-storage-format": "BONSAI",
        "sync-mode": "FULL",
        "bonsai-limit-trie-logs-enabled": False,  # Not allowed with a full sync.
        "p2p-host": node.ip,
        "p2p-port": node.p2p_port,
        "nat-method": "NONE",
        "discovery-enabled": False,
        "remote-connections-limit-enabled": False,
        "static-nodes-file": f"{_SETTINGS_FOLDER}/static-nodes.json",
        "permissions-nodes-config-file-enabled": True,
        "permissions-nodes-config-file": f"{_SETTINGS_FOLDER}/permissions_config.toml",
        "permissions-accounts-config-file-enabled": True,
        "permissions-accounts-config-file": f"{_SETTINGS_FOLDER}/permissions_config.toml",
        "min-gas-price": 0,
        "target-gas-limit": network.gas_limit,
        # First come, first served. With zeroBaseFee, Besu refuses to start if tx-pool-price-bump is set.
        "tx-pool": "SEQUENCED",
        "tx-pool-no-local-priority": True,
        "strict-tx-replay-protection-enabled": True,
        "rpc-http-enabled": True,
        # Whoever reaches the QBFT and PERM methods votes for the validator, so they stay on loopback.
        "rpc-http-host": "0.0.0.0" if serves else "127.0.0.1",
        "rpc-http-api": ["ETH", "NET", "WEB3"] if serves else ["ETH", "NET", "WEB3", "QBFT", "PERM"],
        "rpc-http-port": node.rpc_port,
        "rpc-http-max-active-connections": 1000,
        "rpc-gas-cap": network.gas_limit,
        "host-allowlist": ["localhost", "127.0.0.1", *([node.ip, *node.rpc_names] if serves else [])],
    }


def _senders(network: BesuNetwork) -> list[str]:
    """Members and payees send to withdraw, the arbiter to agree, and gateways what the aggregator leaves out."""
    accounts = list(network.accounts)
    if network.community is not None:
        community = settings.load(network.community, CommunitySettings)
        retailer = community.retailer.account if community.retailer else None
        roles = community.publisher, community.arbiter, retailer, community.treasury, community.network_operator
        accounts += filter(None, roles)
        accounts += [address for home in community.homes for address in (home.member, home.gateway)]
    return sorted({address.lower() for address in accounts})


def _json(value: object) -> str:
    return json.dumps(value, indent=2) + "\n"
