"""`peerwatt chain`."""

import sys
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from peerwatt_cli import arguments, chain_access, output


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt chain`, with the commands for nodes, keys, validators and deploying."""
    node_usage, deploy_usage = (
        "peerwatt chain node trial/node.toml",
        "peerwatt chain deploy trial/community.toml",
    )
    group = arguments.group(commands, "chain", "set up and check the chain, and deploy the contracts", deploy_usage)
    arguments.service(group, "node", "run a one-process chain, for trials only", node_usage, _node)
    summary = "deploy the contracts and enrol the homes; run it again to add homes or end memberships"
    arguments.add_settings(arguments.command(group, "deploy", summary, deploy_usage, _deploy))

    summary = "make a key, or read one, and print its public parts"
    key = arguments.command(group, "key", summary, "peerwatt chain key node.key", _key)
    key.add_argument("file", type=Path, metavar="FILE", help="the key; it is made if it does not exist")
    arguments.add_json(key)

    summary = "write the genesis, settings, peers and allowlists of a Besu QBFT network"
    network = arguments.command(group, "network", summary, "peerwatt chain network network.toml besu", _network)
    arguments.add_settings(network)
    network.add_argument("folder", type=Path, metavar="FOLDER", help="gets a folder for each node")
    arguments.add_json(network)

    summary = "check that a node does everything that Peerwatt relies on"
    check = _about_node(group, "check", summary, "--key operator.key", _check)
    check.add_argument("--key", type=Path, metavar="FILE", help="also send two small transactions with this key")
    check.add_argument("--allow-unsealed", action="store_true", help="for a test node: leave out consensus")

    summary = "show the validators, a node's votes, and a checkpoint for gateways"
    validators = _about_node(group, "validators", summary, "--block 0", _validators)
    validators.add_argument("--block", type=arguments.whole_number(0, 2**63), help="default: the latest")

    summary = "have a validator vote another in or out; it takes more than half of them"
    vote = _about_node(group, "vote", summary, "add 0x" + "5a" * 20, _vote)
    vote.add_argument("choice", choices=("add", "remove", "withdraw"), help="withdraw ends this node's vote")
    vote.add_argument("address", type=arguments.address, metavar="ADDRESS", help="as `peerwatt chain key` prints it")


def _about_node(group: arguments.Commands, name: str, summary: str, rest: str, run: arguments.Run) -> arguments.Parser:
    parser = arguments.command(group, name, summary, f"peerwatt chain {name} http://127.0.0.1:8545 {rest}", run)
    parser.add_argument("url", metavar="URL", help="the node's JSON-RPC")
    arguments.add_json(parser)
    return parser


def _node(given: Namespace) -> None:
    from peerwatt_chain.node import server
    from peerwatt_runtime import settings

    loaded = settings.load(given.settings, server.NodeSettings)
    with server.running(loaded) as chain:
        output.started(
            "node", f"serving chain {chain.chain_id} from block {chain.head.number} on http://{loaded.listen}"
        )
        output.wait_for_signal()


def _deploy(given: Namespace) -> None:
    from peerwatt_chain.deploying.deploy import deploy
    from peerwatt_chain.deploying.settings import CommunitySettings
    from peerwatt_runtime import settings
    from peerwatt_runtime.clock import open_clock

    community = settings.load(given.settings, CommunitySettings)
    pending: list[str] = []
    with output.progress() as progress:
        contracts = deploy(community, open_clock(community.clock_file)(), progress, pending.append)
    opens = contracts.deployment.calendar.local(contracts.registry.read("firstSlotOf", 1))
    print(f"{len(community.homes)} homes are enrolled, the first from {opens:%Y-%m-%d %H:%M %Z}.")
    print(f"Give {community.deployment} to the aggregator and to every gateway.", *pending, sep="\n")
    chain_access.warn_of_version_1(contracts.deployment)
    if contracts.deployment.contracts > 1 and not int(contracts.registry.read("arbiter"), 16):
        print("These contracts have no arbiter: whatever needs its second key cannot be done.", file=sys.stderr)


def _key(given: Namespace) -> None:
    from peerwatt_chain.network.besu import public_key
    from peerwatt_runtime import keyfile

    created = not given.file.exists()
    key = keyfile.create(given.file) if created else keyfile.read(given.file)
    if given.json:
        output.print_json({"created": created, "address": key.address, "public_key": public_key(key)})
        return
    if created:
        print(f"Made {given.file}. Keep it on this machine, and hand on only these:")
    print(f'address = "{key.address}"\npublic_key = "{public_key(key)}"')


def _network(given: Namespace) -> None:
    from peerwatt_chain.network import besu
    from peerwatt_runtime import settings

    described = settings.load(given.settings, besu.BesuNetwork)
    folders = besu.write(described, given.folder)
    if given.json:
        output.print_json({"folders": folders, "validators": described.founders})
        return
    rows = [(folder, node.role, node.address) for folder, node in zip(folders, described.nodes, strict=True)]
    output.print_table([("Folder", "Role", "Address"), *rows], left=(0, 1, 2))
    print("Each goes to /etc/besu on its machine, beside node.key. Then: besu --config-file=/etc/besu/config.toml")


def _check(given: Namespace) -> int:
    from peerwatt_chain.network import acceptance
    from peerwatt_runtime import keyfile

    key = keyfile.read(given.key) if given.key else None
    findings = []
    with output.progress() as progress:
        for finding in acceptance.check(given.url, key, allow_unsealed=given.allow_unsealed):
            findings.append(finding)
            progress(f"Checked: {finding.check}")
    failed = sum(each.outcome == "failed" for each in findings)
    not_run = sum(each.outcome == "not run" for each in findings)
    if given.json:
        output.print_json({"failed": failed, "not_run": not_run, "checks": [asdict(each) for each in findings]})
    else:
        output.print_table([(each.outcome, each.check, each.detail) for each in findings], left=(0, 1, 2))
        print(f"{len(findings) - failed - not_run} passed, {failed} failed, {not_run} not run.")
    return 1 if failed else 0


def _validators(given: Namespace) -> None:
    from peerwatt_chain.network import validators

    status = validators.status(given.url, given.block)
    if given.json:
        output.print_json(asdict(status))
        return
    print(f"{len(status.validators)} validators at block {status.block}:", *status.validators, sep="\n  ")
    for subject, add in (status.votes or {}).items():
        print(f"This node votes to {'add' if add else 'remove'} {subject}.")
    print(f'checkpoint = {{ block = {status.block}, hash = "{status.hash}" }}')


def _vote(given: Namespace) -> None:
    from peerwatt_chain.network import validators

    validators.vote(given.url, given.address, {"add": True, "remove": False, "withdraw": None}[given.choice])
    status = validators.status(given.url)
    if given.json:
        output.print_json(asdict(status))
    elif given.choice == "withdraw":
        print(f"This node no longer votes on {given.address}.")
    else:
        count = len(status.validators)
        print(f"This node votes to {given.choice} {given.address}; {count // 2 + 1} of {count} validators must.")
        print("Withdraw the vote once `peerwatt chain validators` shows the change, or it will undo the next one.")
