"""What every request passes first: limits on rate and size, and the headers that keep a browser safe."""

import asyncio
import math
import threading
import time
from collections import OrderedDict
from ipaddress import IPv6Address, ip_address, ip_network
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from peerwatt_broker.settings import WebSettings
from peerwatt_market.protocol import nesting

MAX_BODY_BYTES = 16 * 1024

_BODY_SECONDS = 10
_KEYS_KEPT = 50_000
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; "
    "base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
}


class RequestBudget:
    """A token bucket for each key."""

    def __init__(self, burst: int, per_minute: float) -> None:
        self._burst, self._per_second = burst, per_minute / 60
        self._left: OrderedDict[object, tuple[float, float]] = OrderedDict()
        self._lock = threading.Lock()

    def take(self, key: object, count: int = 1) -> int:
        """Spends `count` of a key's budget and returns 0, or else the seconds to wait. A negative one hands back."""
        with self._lock:
            now = time.monotonic()
            left, then = self._left.pop(key, (self._burst, now))
            left = min(left + (now - then) * self._per_second, self._burst)
            remaining = left - count if left >= count else left
            self._left[key] = remaining, now
            if len(self._left) > _KEYS_KEPT:
                self._left.popitem(last=False)
        return max(math.ceil((count - left) / self._per_second), 0)


def client_of(request: Request) -> str:
    """The address by which a client is rationed. One IPv6 subscriber has a whole /64."""
    host = request.client.host if request.client else ""
    try:
        address = ip_address(host)
    except ValueError:
        return host
    if isinstance(address, IPv6Address):
        return str(address.ipv4_mapped or ip_network((int(address), 64), strict=False))
    return host


class Guard:
    """Middleware that refuses what is too frequent, too large or from another site, and adds the headers."""

    def __init__(self, app: ASGIApp, settings: WebSettings) -> None:
        self._app = app
        self._budget = RequestBudget(settings.requests_per_minute, settings.requests_per_minute)
        self._headers = _HEADERS | ({"Strict-Transport-Security": "max-age=31536000"} if settings.proxy else {})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Reads a request's whole body, and passes it on unless it is refused."""
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(self._headers)
                headers.setdefault("Cache-Control", "no-cache" if scope["path"].startswith("/static/") else "no-store")
            await send(message)

        async def refuse(status: int, cause: str, headers: dict[str, str] | None = None) -> None:
            await JSONResponse({"detail": cause}, status, headers)(scope, receive, send_with_headers)

        request, body = Request(scope, receive), bytearray()
        if seconds := self._budget.take(client_of(request)):
            return await refuse(429, "too many requests", {"Retry-After": str(seconds)})
        if request.method not in ("GET", "HEAD") and _is_cross_origin(request):
            return await refuse(403, "the request came from another site")
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                async for chunk in request.stream():
                    body += chunk
                    if len(body) > MAX_BODY_BYTES:
                        return await refuse(
                            413, f"a request has at most {MAX_BODY_BYTES} bytes", {"Connection": "close"}
                        )
        except (TimeoutError, ClientDisconnect):
            return await refuse(408, "the request did not arrive in time", {"Connection": "close"})
        if scope["path"].startswith("/v1/") and (fault := _json_fault(bytes(body))):
            return await refuse(400, fault)
        unread: list[Message] = [{"type": "http.request", "body": bytes(body)}]

        async def receive_again() -> Message:
            return unread.pop() if unread else await receive()

        return await self._app(scope, receive_again, send_with_headers)


def _json_fault(body: bytes) -> str | None:
    if b"\0" in body:  # The parser would take it for UTF-16, whose nesting is not checked.
        return "the body must be JSON in UTF-8"
    try:
        nesting.shallow(body)
    except ValueError as error:
        return str(error)
    return None


def _is_cross_origin(request: Request) -> bool:
    """Whether a page of another site made the request.

    Browsers say where a request comes from, and a page cannot forge that. Other clients carry no cookie.
    """
    if site := request.headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = request.headers.get("origin")
    try:
        return origin is not None and urlsplit(origin).netloc != request.headers.get("host")
    except ValueError:
        return True
