"""Revoking and replacing a gateway's key, which `peerwatt operator` and `peerwatt home` both offer."""

from argparse import Namespace

from peerwatt_cli import chain_access, output


def revoke(given: Namespace) -> None:
    """Leaves a home without a gateway key."""
    from peerwatt_chain.client.homes import Homes

    contracts, key = chain_access.sending(given)
    Homes(contracts).revoke_gateway(key, given.home)
    text = f"Home {given.home} has no gateway key now. It keeps its balance and its statement."
    output.print_result(given, {"gateway": None}, text)


def replace(given: Namespace) -> None:
    """Names a home's new gateway key, and says whether a second key is still needed."""
    from peerwatt_chain.client.homes import Homes

    contracts, key = chain_access.sending(given)
    done = Homes(contracts).replace_gateway(key, given.home, given.address)
    again = ask_second_key(
        "Another of its member, the operator and the arbiter", "replace-gateway", given, given.address
    )
    output.print_result(given, {"done": done}, f"{given.address} signs for home {given.home} now." if done else again)


def ask_second_key(who: str, command: str, given: Namespace, values: str) -> str:
    """Says who has to repeat a step of `peerwatt home`, and how."""
    line = f"peerwatt home {command} deployment.toml {given.home} {values} --rpc-url URL --key FILE"
    return f"Nothing changes yet. {who} must run this within 30 days:\n  {line}"
