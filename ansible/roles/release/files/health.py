#!/usr/bin/python3
"""Prints a service's failing parts as JSON, and exits 1 if there are any.

It needs only the system's Python, so that it still works when a release does not.
"""

import argparse
import http.client
import json
import subprocess
import sys
import time
import tomllib
from pathlib import Path


def gateway() -> dict[str, str]:
    """The gateway's failing parts with their causes, from `peerwatt gateway status`."""
    command = ["/usr/local/bin/peerwatt", "gateway", "status", "--json", "/etc/peerwatt/gateway.toml"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    if not result.stdout:
        return {"service": result.stderr[-500:].strip()}
    checks = json.loads(result.stdout)["checks"]
    return {part: check["detail"] for part, check in checks.items() if not check["ok"]}


def aggregator() -> dict[str, str]:
    """The aggregator's failing parts with their causes, from its health route."""
    port = tomllib.loads(Path("/etc/peerwatt/aggregator.toml").read_text())["api"]["port"]
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
    connection.request("GET", "/v1/health")
    return dict(json.load(connection.getresponse())["problems"])


def invocation(service: str) -> str | None:
    """Differs after each restart; None unless the service runs."""
    command = ["systemctl", "show", "--property=ActiveState,InvocationID", f"peerwatt-{service}"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return shown if "ActiveState=active\n" in shown else None


def failing(service: str) -> dict[str, str]:
    """A service's failing parts. If it does not answer, the failing part is `service`."""
    try:
        return gateway() if service == "gateway" else aggregator()
    except (OSError, KeyError, ValueError, http.client.HTTPException, subprocess.TimeoutExpired) as error:
        return {"service": f"it does not answer: {error}"}


def main() -> int:
    """Asks until the service has been healthy for long enough, or the time is up. Returns the exit code."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("service", choices=("gateway", "aggregator"))
    parser.add_argument("--steady", type=int, default=0, help="seconds for which it must be healthy, with no restart")
    parser.add_argument("--within", type=int, default=0, help="seconds to wait for that")
    parser.add_argument("--except", dest="excused", nargs="*", default=[], help="parts that may fail")
    parser.add_argument("--only", nargs="+", help="the parts that count")
    given = parser.parse_args()

    def counts(part: str) -> bool:
        return part == "service" or (part not in given.excused and (given.only is None or part in given.only))

    give_up, healthy_since, last = time.monotonic() + given.within, None, None
    while True:
        found = {part: cause for part, cause in failing(given.service).items() if counts(part)}
        now, running = time.monotonic(), invocation(given.service)
        if running is None:
            found["service"] = "it is not running"
        elif last not in (None, running):
            found["service"] = "it has restarted"
        last, healthy_since = running, None if found else healthy_since or now
        steady = healthy_since is not None and now - healthy_since >= given.steady
        if steady or now >= give_up:
            print(json.dumps(found if found or steady else {"service": "it does not stay healthy"}))
            return int(not steady)
        time.sleep(2)


if __name__ == "__main__":
    sys.exit(main())
