"""Fetches a header and a proof from any node, and believes only what the checks let through."""

import http.client
import json
import urllib.request
from dataclasses import dataclass
from typing import Any

from peerwatt_chain.deployment import Deployment
from peerwatt_chain.light import verify
from peerwatt_chain.light.verify import Reason, Rejected
from peerwatt_chain.qbft import Header
from peerwatt_market.crypto import unhex
from peerwatt_market.statement import Account
from peerwatt_runtime.errors import PeerwattError

_TIMEOUT_SECONDS = 5
_MAX_ANSWER_BYTES = 2**20


@dataclass(frozen=True)
class Proven:
    """A home's account at a block. Unless `sealed`, that block rests on the node's word alone."""

    account: Account
    block: int
    sealed: bool


class LightClient:
    def __init__(self, rpc_url: str, deployment: Deployment, *, allow_unsealed: bool = False) -> None:
        self._url = rpc_url
        self._deployment = deployment
        self._allow_unsealed = allow_unsealed

    def account(self, home: int) -> Proven:
        """The account at the node's latest block, as nodes keep only recent state."""
        settlement = self._deployment.settlement
        try:
            header = Header.from_rpc(self._call("eth_getBlockByNumber", "latest", False))
            sealed = self._is_sealed(header)
            answer = self._call("eth_getProof", settlement, [verify.account_key(home)], hex(header.number))
            account_proof = [unhex(node) for node in answer["accountProof"]]
            storage_proof = [unhex(node) for node in answer["storageProof"][0]["proof"]]
            account = verify.proven_account(header.state_root, settlement, home, account_proof, storage_proof)
        except (AttributeError, LookupError, TypeError, ValueError, RecursionError) as error:
            raise Rejected(Reason.MALFORMED, str(error)) from None
        return Proven(account, header.number, sealed)

    def _is_sealed(self, header: Header) -> bool:
        try:
            verify.require_sealed(header, self._deployment.validators)
        except Rejected as rejection:
            if rejection.reason is not Reason.UNSEALED:
                raise
            if not self._allow_unsealed:
                raise Rejected(Reason.UNSEALED, "for a test node, set allow_unsealed = true under [chain]") from None
            return False
        return True

    def _call(self, method: str, *params: object) -> Any:
        body = json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).encode()
        request = urllib.request.Request(self._url, body, {"Content-Type": "application/json"})
        try:
            with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as response:
                raw = response.read(_MAX_ANSWER_BYTES + 1)
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)
            raise PeerwattError(f"no answer from the chain node at {self._url}: {cause}") from None
        if len(raw) > _MAX_ANSWER_BYTES:
            raise ValueError(f"it is longer than {_MAX_ANSWER_BYTES} bytes")
        answer = json.loads(raw)
        if answer.get("error"):
            raise PeerwattError(f"the chain node at {self._url} refuses {method}: {answer['error']}")
        return answer["result"]
