"""What a gateway costs to load, and what one check of its account takes on the embedded node."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from peerwatt_chain.deploying.deploy import deploy
from peerwatt_chain.deploying.settings import CommunitySettings
from peerwatt_chain.light.client import LightClient
from peerwatt_chain.node import server
from peerwatt_runtime import settings
from peerwatt_simulator.trial import trial

CHECKS = 300
LOAD = """
import pathlib, re, time
start = time.process_time()
import peerwatt_edge.gateway
peak_kb = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
print(f"Loading a gateway: {time.process_time() - start:.2f} s and {int(peak_kb) / 1024:.0f} MB (target: 1 s, 60 MB)")
"""


def main() -> None:
    """Prints both figures beside their targets."""
    subprocess.run([sys.executable, "-c", LOAD], check=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        trial.write(trial.Trial(homes=12), folder)
        community = settings.load(folder / "community.toml", CommunitySettings)
        with server.running(settings.load(folder / "node.toml", server.NodeSettings)) as chain:
            client = LightClient(community.rpc_url, deploy(community, time.time(), lambda _: None).deployment)
            start = time.process_time()
            for _ in range(CHECKS):
                chain.idle([0])
                client.account(1)
            each_ms = (time.process_time() - start) / CHECKS * 1000
    print(f"A check at a new block: {each_ms:.1f} ms of CPU, the node's share included (target: 5 ms)")


if __name__ == "__main__":
    main()
