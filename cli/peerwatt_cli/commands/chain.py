"""`peerwatt chain`."""

from argparse import Namespace
from pathlib import Path

from peerwatt_cli import arguments, output


def register(commands: arguments.Commands) -> None:
    node_usage, deploy_usage = (
        "peerwatt chain node trial/node.toml",
        "peerwatt chain deploy trial/community.toml",
    )
    group = arguments.group(commands, "chain", "set up and check the chain, and deploy the contracts", deploy_usage)
    arguments.service(group, "node", "run a one-process chain, for trials only", node_usage, _node)
    summary = "deploy the contracts and enrol the homes; run it again to add homes"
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
    from peerwatt_chain.community import Community
    from peerwatt_chain.deploy import deploy
    from peerwatt_runtime import settings
    from peerwatt_runtime.clock import open_clock

    community = settings.load(given.settings, Community)
    with output.progress() as progress:
        contracts = deploy(community, open_clock(community.clock_file)(), progress)
    opens = contracts.deployment.calendar.local(contracts.registry.read("firstSlotOf", 1))
    print(f"{len(community.homes)} homes are enrolled, the first from {opens:%Y-%m-%d %H:%M %Z}.")
    print(f"Give {community.deployment} to the aggregator and to every gateway.")


def _key(given: Namespace) -> None:
    from peerwatt_chain.network import public_key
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
    from peerwatt_chain import network
    from peerwatt_runtime import settings

    described = settings.load(given.settings, network.Network)
    folders = network.write(described, given.folder)
    if given.json:
        output.print_json({"folders": folders, "validators": described.founders})
        return
    rows = [(folder, node.role, node.address) for folder, node in zip(folders, described.nodes, strict=True)]
    output.print_table([("Folder", "Role", "Address"), *rows], left=(0, 1, 2))
    print("Each goes to /etc/besu on its machine, beside node.key. Then: besu --config-file=/etc/besu/config.toml")
