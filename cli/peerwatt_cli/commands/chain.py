"""`peerwatt chain`."""

from argparse import Namespace

from peerwatt_cli import arguments, output


def register(commands: arguments.Commands) -> None:
    node_usage, deploy_usage = (
        "peerwatt chain node trial/node.toml",
        "peerwatt chain deploy trial/community.toml",
    )
    group = arguments.group(commands, "chain", "deploy the contracts, or run a node for trials", deploy_usage)
    arguments.service(group, "node", "run a one-process chain, for trials only", node_usage, _node)
    summary = "deploy the contracts and enrol the homes; run it again to add homes"
    arguments.add_settings(arguments.command(group, "deploy", summary, deploy_usage, _deploy))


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
