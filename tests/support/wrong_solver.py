"""`peerwatt solver run`, with a fault: it ranks every book backwards, and sends that without trying it first."""

import sys

from peerwatt_chain.client.connection import Connection
from peerwatt_cli.main import main
from peerwatt_market import auction
from peerwatt_runtime.errors import PeerwattError
from tests.support.community import force

honest = auction.clear


def send_anyway(connection, key, to, data):
    raise PeerwattError(f"mined with status {force(connection, key, to, data)['status']}")


auction.clear = lambda *given: (cleared := honest(*given))._replace(hints=cleared.hints[::-1])
Connection.transact = send_anyway
sys.exit(main(["solver", "run", sys.argv[1]]))
