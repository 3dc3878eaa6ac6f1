"""Listening sockets."""

import errno
import random
import socket
from contextlib import suppress

from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.settings import Endpoint


def listen(endpoint: Endpoint, purpose: str) -> socket.socket:
    """Opens a listening socket. `purpose` names what it is for, in the error if that fails."""
    family = socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET
    try:
        return socket.create_server((endpoint.host, endpoint.port), family=family, backlog=1024)
    except OSError as error:
        cause = "the port is in use" if error.errno == errno.EADDRINUSE else str(error.strerror)
        raise PeerwattError(f"cannot serve {purpose} on {endpoint}: {cause}") from None


def free_ports(count: int) -> list[int]:
    """Finds ports that are free on loopback now.

    They lie below the range from which the kernel serves outgoing connections, so that none is taken by a client before
    its server starts.
    """
    candidates = list(range(20_000, 32_000))
    random.SystemRandom().shuffle(candidates)
    found: list[int] = []
    for port in candidates:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            found.append(port)
        if len(found) == count:
            return found
    raise PeerwattError(f"there are not {count} free ports on loopback")
