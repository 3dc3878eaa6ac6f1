"""The aggregator and the commands reach the chain through web3. Only a gateway speaks JSON-RPC by itself."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
# The name of a JSON-RPC method, unless it is being taught to web3; or one of web3's own back doors.
DIRECT_REQUEST = re.compile(r"""(?<!RPCEndpoint\()["'](eth|net|qbft)_[a-z]\w+["']|\.make_request\(|request_blocking""")

PROVIDER = "peerwatt_chain/client/provider.py", "peerwatt_chain/rpc/"
GATEWAY = "peerwatt_chain/light/", "peerwatt_chain/transaction.py", "peerwatt_edge/"
NOT_YET_ON_WEB3 = ("peerwatt_broker/monitoring/blocks.py",)


def modules_that_match(pattern):
    sources = (path for path in ROOT.glob("*/peerwatt_*/**/*.py") if pattern.search(path.read_text()))
    return {Path(*path.relative_to(ROOT).parts[1:]).as_posix() for path in sources}


def test_only_the_provider_and_the_gateway_send_json_rpc_directly():
    direct = modules_that_match(DIRECT_REQUEST)
    assert {"peerwatt_chain/client/provider.py", "peerwatt_chain/light/client.py"} <= direct
    assert [module for module in direct if not module.startswith(PROVIDER + GATEWAY + NOT_YET_ON_WEB3)] == []


def test_one_module_loads_the_compiled_contracts():
    assert modules_that_match(re.compile(r"""["'/]artifacts["'/]""")) == {"peerwatt_chain/compiled.py"}
