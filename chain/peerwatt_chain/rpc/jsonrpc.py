"""JSON-RPC over HTTP to one node, with bounds on the time and size of its answers."""

import base64
import http.client
import io
import json
import socket
import threading
import time
from collections.abc import Sequence
from typing import Annotated, Any, TypeAlias
from urllib.parse import unquote, urlsplit

from msgspec import Meta

from peerwatt_market.protocol.nesting import shallow
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.settings import Url

Urls: TypeAlias = Url | Annotated[list[Url], Meta(min_length=1, max_length=16)]
"""The setting `rpc_url`: one node, or several in order of preference."""

Request: TypeAlias = tuple[Any, ...]
"""A method's name, then its parameters."""

_CONNECT_SECONDS = 5
_MAX_CONTAINERS = 20_000  # Each takes far more memory than the bytes that open it.


class Unavailable(PeerwattError):
    """The node gave no answer that can be used. Another one may."""


class Oversized(Unavailable):
    """The answer is past the limits. Asking for less may help, but asking another node will not."""


class Refused(PeerwattError):
    """The node answered a request with an error."""

    def __init__(self, url: str, method: str, error: dict[str, Any]) -> None:
        self.error = error
        self.reason = " ".join(str(error.get("message")).split())[:200]
        super().__init__(f"the chain node at {url} refuses {method}: {self.reason}")

    def mentions(self, *phrases: str) -> bool:
        """Whether the error's message has any of these lower-case phrases.

        Nodes agree on few error codes, so their words have to do.
        """
        return any(phrase in self.reason.lower() for phrase in phrases)

    @property
    def revert_data(self) -> bytes | None:
        """What a contract reverted with; None if this is no revert."""
        if self.error.get("code") != 3 and not self.mentions("revert"):
            return None
        try:
            return bytes.fromhex(self.error["data"].removeprefix("0x"))
        except (AttributeError, KeyError, ValueError):
            return b""


def parse(raw: bytes) -> Any:
    """Parses JSON from outside.

    Raises ValueError for what is not JSON, or is nested too deeply or has too many parts.
    """
    if _has_too_many_parts(raw):
        raise ValueError(f"this JSON has more than {_MAX_CONTAINERS} lists and objects")
    return json.loads(shallow(raw).decode())


def _has_too_many_parts(raw: bytes) -> bool:
    return raw.count(b"[") + raw.count(b"{") > _MAX_CONTAINERS


def listed(urls: str | Sequence[str]) -> list[str]:
    """Returns the setting `rpc_url` as a list, whether it names one node or several."""
    return [urls] if isinstance(urls, str) else list(urls)


def checked(answer: Any) -> Any:
    """Returns the result of one request in a batch, or raises its refusal."""
    if isinstance(answer, Refused):
        raise answer
    return answer


def quantity(answer: Any) -> int:
    """Returns the number in a node's answer, which JSON-RPC writes in hex."""
    try:
        return int(checked(answer), 16)
    except (TypeError, ValueError):
        raise Unavailable(f"a chain node answered {answer!r:.40} in place of a number") from None


class _Deadline(io.RawIOBase):
    """Reads a socket with one time limit for the whole answer.

    A socket's timeout is for each read, so a node that sent a byte at a time could hold a gateway for ever.
    """

    def __init__(self, sock: socket.socket) -> None:
        self._sock, self._stream = sock, sock.makefile("rb", buffering=0)
        self._give_up = time.monotonic() + (sock.gettimeout() or 0)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int | None:
        if (left := self._give_up - time.monotonic()) <= 0:
            raise TimeoutError("timed out")
        self._sock.settimeout(left)
        return self._stream.readinto(buffer)

    def close(self) -> None:
        self._stream.close()
        super().close()


class _Response(http.client.HTTPResponse):
    def __init__(self, sock: socket.socket, *args: Any, **options: Any) -> None:
        super().__init__(sock, *args, **options)
        self.fp.close()
        self.fp = io.BufferedReader(_Deadline(sock))


class Node:
    """One chain node, reached over HTTP.

    Keeps its connection open between requests. `url` is without any password, for messages.
    """

    def __init__(self, url: str, *, seconds: float = 60, max_bytes: int = 64 * 2**20) -> None:
        try:
            parts = urlsplit(url)
            kind = {"http": http.client.HTTPConnection, "https": http.client.HTTPSConnection}[parts.scheme]
            host = parts.netloc.rpartition("@")[2]
            if not (parts.hostname and url.isascii()) or parts.port == 0:
                raise ValueError
            self._http = kind(host, timeout=min(seconds, _CONNECT_SECONDS))
        except (KeyError, ValueError, http.client.InvalidURL):
            raise PeerwattError(f"{url.rpartition('@')[2]!r} is not an http(s) URL") from None
        self._http.response_class = _Response
        self.url = f"{parts.scheme}://{host}{parts.path}"
        self._path = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        self._headers = {"Content-Type": "application/json"}
        if parts.username:
            login = unquote(f"{parts.username}:{parts.password or ''}")
            self._headers["Authorization"] = "Basic " + base64.b64encode(login.encode()).decode()
        self._seconds, self._max_bytes = seconds, max_bytes
        self._lock = threading.Lock()

    def call(self, method: str, *params: object) -> Any:
        """Sends one request, and returns its result or raises Refused."""
        return checked(self.batch([(method, *params)])[0])

    def batch(self, requests: Sequence[Request]) -> list[Any]:
        """Sends several requests in one round trip. Each gives its result, or a Refused that is not raised."""
        calls = [
            {"jsonrpc": "2.0", "id": number, "method": method, "params": params}
            for number, (method, *params) in enumerate(requests)
        ]
        with self._lock:
            raw = self._post(json.dumps(calls if len(calls) > 1 else calls[0]).encode())
        if _has_too_many_parts(raw):
            raise Oversized(f"the answer of {self.url} has too many parts")
        try:
            return self._results(calls, parse(raw))
        except (AttributeError, LookupError, TypeError, ValueError):
            raise Unavailable(f"the answer of {self.url} is not JSON-RPC") from None

    def close(self) -> None:
        """Closes the connection. A later request opens it again."""
        self._http.close()

    def _results(self, calls: list[dict[str, Any]], answers: Any) -> list[Any]:
        """Puts the answers in the order of the calls, as a node may give them in any."""
        if isinstance(answers, dict) and answers.get("error"):  # One error stands for the whole batch.
            return [Refused(self.url, call["method"], answers["error"]) for call in calls]
        by_id = {answer["id"]: answer for answer in (answers if isinstance(answers, list) else [answers])}
        results = []
        for call in calls:
            answer = by_id[call["id"]]
            error = answer.get("error")
            results.append(Refused(self.url, call["method"], error) if error else answer["result"])
        return results

    def _post(self, body: bytes) -> bytes:
        try:
            if self._http.sock is not None:
                try:
                    return self._exchange(body)
                except (ConnectionError, http.client.HTTPException):
                    self.close()  # The node may have closed an idle connection. Every request can be repeated.
            self._http.connect()
            return self._exchange(body)
        except (OSError, UnicodeError, http.client.HTTPException) as error:
            self.close()
            cause = getattr(error, "strerror", None) or error
            raise Unavailable(f"no answer from the chain node at {self.url}: {cause}") from None
        except BaseException:
            self.close()  # The rest of this answer must not be taken for the next.
            raise

    def _exchange(self, body: bytes) -> bytes:
        self._http.sock.settimeout(self._seconds)
        self._http.request("POST", self._path, body, self._headers)
        with self._http.getresponse() as response:
            raw = bytearray()
            while chunk := response.read1(2**16):
                raw += chunk
                if len(raw) > self._max_bytes:
                    raise Oversized(f"the answer of {self.url} is longer than {self._max_bytes} bytes")
        # Besu sends some JSON-RPC errors with status 400.
        if response.status != 200 and not (response.status == 400 and b'"jsonrpc"' in raw):
            raise Unavailable(f"the chain node at {self.url} answers with HTTP status {response.status}")
        return bytes(raw)
