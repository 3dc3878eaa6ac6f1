import http.client
import json
from contextlib import closing

import pytest
from msgspec.structs import replace

from peerwatt_chain.deploying.settings import CommunitySettings
from peerwatt_chain.node import server
from peerwatt_market.protocol.crypto import Key
from peerwatt_runtime import settings
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.trial import trial
from tests.support.node import node_settings

REQUEST = {"jsonrpc": "2.0", "id": 1, "method": "eth_chainId", "params": []}


def test_the_embedded_node_refuses_a_request_past_its_limits_and_goes_on(tmp_path):
    given = node_settings(tmp_path)

    def post(body, headers=()):
        with closing(http.client.HTTPConnection("127.0.0.1", given.listen.port, timeout=10)) as connection:
            connection.request("POST", "/", body, dict(headers))
            answer = connection.getresponse()
            return json.load(answer) if answer.status == 200 else answer.status

    with server.running(given):
        assert post(b"", {"Content-Length": str(2**40)}) == post("[" * 33 + "]" * 33) == post("[" * 10**6) == 400
        assert "at most 1024" in post(json.dumps([REQUEST] * 1025))["error"]["message"]
        assert len(post(json.dumps([REQUEST] * 1024))) == 1024


def test_a_zone_takes_512_homes_and_no_more(tmp_path):
    trial.write(trial.Trial(homes=1), tmp_path)
    file = tmp_path / "community.toml"
    community = settings.load(file, CommunitySettings)
    homes = [replace(community.homes[0], gateway=Key().address, member=Key().address) for _ in range(513)]
    assert len(replace(community, homes=homes[:512]).homes) == 512
    with pytest.raises(ValueError, match="zone 1 has 513 homes"):
        replace(community, homes=homes)


@pytest.mark.parametrize("value", ["[" * 200_000, "9" * 5000], ids=["nested", "long"])
def test_a_settings_file_that_would_exhaust_its_parser_is_refused(tmp_path, value):
    (file := tmp_path / "community.toml").write_text(f"version = 1\nhomes = {value}")
    with pytest.raises(PeerwattError, match="nested too deeply, or a number"):
        settings.load(file, CommunitySettings)
