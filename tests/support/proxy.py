"""A loopback proxy in front of a test's own node, which plays that node's faults."""

import json
import threading
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from peerwatt_chain.rpc.jsonrpc import Node, Refused


class HangUp(Exception):
    """Raised by a rule: the client gets no answer."""


def refusal(message):
    return Refused("", "", {"code": -32000, "message": message})


class Proxy(ThreadingHTTPServer):
    """`rules[method](forward, *params)` answers in the node's place. `forward()` gives what the node would say."""

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream, self.url = upstream, f"http://127.0.0.1:{self.server_port}"
        self.rules, self.down, self.raw_answer = {}, False, None
        self.methods, self.round_trips, self.bytes = [], 0, 0

    def answer(self, request):
        method, params = request["method"], request["params"]
        self.methods.append(method)

        def forward(*other):
            with closing(Node(self.upstream)) as node:
                return node.call(method, *(other or params))

        try:
            outcome = {"result": self.rules[method](forward, *params) if method in self.rules else forward()}
        except Refused as refused:
            outcome = {"error": refused.error}
        return {"jsonrpc": "2.0", "id": request["id"], **outcome}


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        proxy, raw = self.server, self.rfile.read(int(self.headers["Content-Length"]))
        if proxy.down:
            return
        with suppress(HangUp, ConnectionError):
            request = json.loads(raw)
            answer = list(map(proxy.answer, request)) if isinstance(request, list) else proxy.answer(request)
            body = proxy.raw_answer or json.dumps(answer).encode()
            head = f"HTTP/1.0 200 OK\r\nContent-Length: {len(body)}\r\n\r\n".encode()
            proxy.round_trips += 1
            proxy.bytes += len(bytes(self.headers)) + len(raw) + len(head) + len(body)
            self.wfile.write(head + body)


@contextmanager
def proxied(upstream):
    with Proxy(upstream) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
