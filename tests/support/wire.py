"""A loopback link between a test's own client and server, which can be cut, and can mistreat MQTT messages."""

import random
import socket
import threading
from contextlib import contextmanager, suppress

_PUBLISH, _PUBACK, _SUBACK = 3, 4, 9
_QOS_1 = 2


class Wire:
    """`mischief` holds any of "duplicate", "reorder" and "drop". Messages that were kept back go on `release`."""

    def __init__(self, listener, upstream_port, mqtt, seed):
        self.port, self.mischief, self.mistreated = listener.getsockname()[1], set(), 0
        self.subscribed = False
        self._listener, self._upstream_port, self._mqtt = listener, upstream_port, mqtt
        self._draw, self._lock = random.Random(seed), threading.RLock()
        self._cut, self._sockets, self._kept = False, set(), []

    def cut(self, cut=True):
        with self._lock:
            self._cut = cut
            if cut:
                self._hang_up(*self._sockets)

    def release(self):
        with self._lock:
            self._draw.shuffle(self._kept)
            for sink, packet in self._kept:
                with suppress(OSError):
                    sink.sendall(packet)
            self._kept = []

    def serve(self):
        with suppress(OSError):
            while True:
                self._join(self._listener.accept()[0])

    def _join(self, client):
        server = socket.socket()
        with self._lock:
            if self._cut or server.connect_ex(("127.0.0.1", self._upstream_port)):
                client.close()
                server.close()
                return
            self._sockets |= {client, server}
        for source, sink in ((client, server), (server, client)):
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._pump, args=(source, sink), daemon=True).start()

    def _pump(self, source, sink):
        with source, source.makefile("rb") as stream:
            with suppress(OSError, IndexError):  # Either means that the connection has ended.
                while self._mqtt:
                    self._pass_on(*_read_packet(stream), source, sink)
                while chunk := stream.read1():
                    sink.sendall(chunk)
            self._hang_up(source, sink)

    def _pass_on(self, head, body, source, sink):
        with self._lock:
            self.subscribed |= head >> 4 == _SUBACK
            if head >> 4 != _PUBLISH or not self.mischief:
                sink.sendall(_packet(head, body))
                return
            # The sender is told that it has arrived. At QoS 0 it then has no number that a copy could clash with.
            if head & _QOS_1:
                topic_end = 2 + int.from_bytes(body[:2])
                source.sendall(_packet(_PUBACK << 4, body[topic_end : topic_end + 2]))
                body = body[:topic_end] + body[topic_end + 2 :]
            packet = _packet(_PUBLISH << 4, body)
            now, later = {"duplicate": (2, 1), "reorder": (0, 1), "drop": (self._draw.randrange(2), 0)}[
                self._draw.choice(sorted(self.mischief))
            ]
            self.mistreated += (now, later) != (1, 0)
            self._kept += [(sink, packet)] * later
            sink.sendall(packet * now)

    def _hang_up(self, *ends):
        with self._lock:
            for end in self._sockets.intersection(ends):
                self._sockets.remove(end)
                self.subscribed = False
                with suppress(OSError):
                    end.shutdown(socket.SHUT_RDWR)


def _read_packet(stream):
    head, length = stream.read(1)[0], 0
    for shift in range(0, 28, 7):
        byte = stream.read(1)[0]
        length |= (byte & 127) << shift
        if byte < 128:
            break
    if len(body := stream.read(length)) < length:
        raise ConnectionError
    return head, body


def _packet(head, body):
    packet, length = bytearray([head]), len(body)
    while length > 127:
        packet.append(length & 127 | 128)
        length >>= 7
    return bytes([*packet, length]) + body


@contextmanager
def wired(upstream_port, *, mqtt=False, seed=0):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        wire = Wire(listener, upstream_port, mqtt, seed)
        threading.Thread(target=wire.serve, daemon=True).start()
        try:
            yield wire
        finally:
            wire.cut()
            listener.shutdown(socket.SHUT_RDWR)
