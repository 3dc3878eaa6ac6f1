"""Runs the embedded node behind HTTP."""

import json
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta

from peerwatt_chain.node import rpc
from peerwatt_chain.node.chain import Chain
from peerwatt_chain.node.store import SCHEMA
from peerwatt_chain.rpc.jsonrpc import parse
from peerwatt_runtime import database, keyfile, ports
from peerwatt_runtime.clock import open_clock
from peerwatt_runtime.settings import Endpoint, Section

_MAX_REQUEST_BYTES = 8 * 2**20


class NodeSettings(Section, frozen=True):
    """The embedded node's settings: `node.toml`."""

    chain_id: Annotated[int, Meta(gt=0, lt=2**53)]
    database: Path
    validator_keys: Annotated[list[Path], Meta(min_length=1)]
    listen: Endpoint
    clock_file: Path | None = None
    candidate_keys: tuple[Path, ...] = ()  # Of validators that may be voted in.


class _Server(ThreadingHTTPServer):
    def __init__(self, listener: socket.socket, chain: Chain) -> None:
        super().__init__(listener.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket = listener
        self.chain: Chain | None = chain
        self.lock = threading.Lock()


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    wbufsize = -1  # Headers and body in one write.

    def do_POST(self) -> None:
        try:
            length = int(self.headers.get("Content-Length", ""))
            if not 0 <= length <= _MAX_REQUEST_BYTES:
                raise ValueError(length)
            request = parse(self.rfile.read(length))
        except ValueError:
            self.send_error(400, f"Send JSON of at most {_MAX_REQUEST_BYTES} bytes")
            return
        with self.server.lock:
            if self.server.chain is None:  # A connection that was kept alive has outlived the node.
                self.close_connection = True
                return
            body = json.dumps(rpc.answer(self.server.chain, request, self.path.strip("/"))).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def handle(self) -> None:
        with suppress(ConnectionError):  # A client that hangs up is not the node's fault.
            super().handle()

    def log_message(self, *_: Any) -> None:
        pass


@contextmanager
def running(settings: NodeSettings) -> Iterator[Chain]:
    """Serves the chain from a thread until the block ends."""
    validators = [keyfile.read(path) for path in settings.validator_keys]
    candidates = [keyfile.read(path) for path in settings.candidate_keys]
    with (
        ports.listen(settings.listen, "the chain node") as listener,
        database.writing(settings.database, SCHEMA, f"chain {settings.chain_id}") as db,
    ):
        chain = Chain(db, settings.chain_id, validators, candidates, open_clock(settings.clock_file))
        server = _Server(listener, chain)
        threading.Thread(target=server.serve_forever, args=(0.05,), name="chain node", daemon=True).start()
        try:
            yield chain
        finally:
            server.shutdown()
            with server.lock:
                server.chain = None
