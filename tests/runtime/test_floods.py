import logging
import threading

from paho.mqtt import publish

from peerwatt_market.protocol.messages import Stored
from peerwatt_runtime import rate_limits
from peerwatt_runtime.errors import SparingLog
from peerwatt_runtime.mqtt import Broker, MqttLink
from peerwatt_runtime.rate_limits import SenderRateLimits
from tests.support import servers

SMALL_MESSAGES = rate_limits.SHARE_BYTES // rate_limits.MESSAGE_BYTES


def test_a_sender_past_its_share_is_muted_for_a_minute_and_nobody_else_is():
    now = 0
    given = SenderRateLimits(lambda: now)
    assert sum(given.admit("1", 0) for _ in range(10_000)) == SMALL_MESSAGES
    assert given.admit("2", 128 * 1024)
    heard = []
    for now in (59, 60):  # noqa: B007
        given.renew()
        heard.append(given.admit("1", 0))
    assert heard == [False, True]


def test_a_share_is_not_renewed_while_the_receiver_is_busy():
    times = iter(range(0, 10**6, 10))
    given = SenderRateLimits(lambda: next(times))
    assert sum(given.admit("1", 0) for _ in range(1000)) == SMALL_MESSAGES


def test_a_log_stays_short_whatever_it_is_told(caplog):
    log = SparingLog(logging.getLogger("test"))
    for _ in range(100):
        log.tell("home 1", "one\ntwo" * 10_000)
    assert len(caplog.messages) == 20
    assert all(len(line) < 1100 and "\n" not in line for line in caplog.messages)
    for home in range(2, 5000):
        log.tell(f"home {home}", "rubbish")
    assert len(caplog.messages) == 20 + 999 + 20


def links(port, *homes):
    return [MqttLink(Broker(port=port), "test", home, threading.Event()) for home in homes]


def heard_until(aggregator, last):
    heard = []
    servers.until(lambda: heard.extend(aggregator.receive()) or last in heard, 20)
    return heard


def flood(port, count):
    publish.multiple([("peerwatt/test/up/1", "rubbish")] * count, "127.0.0.1", port)


def test_a_flood_stops_at_the_broker_and_the_other_homes_lose_nothing(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(rate_limits, "MUTE_SECONDS", 0)  # It ends with the first renewal.
    with servers.mosquitto(tmp_path) as port:
        aggregator, noisy, quiet = links(port, None, 1, 2)
        aggregator.listen_to([1, 2])
        reached, queue = [], aggregator._queue
        aggregator._queue = lambda packet: reached.append(packet.topic) or queue(packet)
        with aggregator.running(), noisy.running(), quiet.running():
            servers.until(lambda: aggregator.problem is noisy.problem is quiet.problem is None)
            flood(port, 1000)
            servers.until(lambda: "home 1: too many messages" in caplog.text)
            flood(port, 10_000)
            for slot in range(100):
                quiet.send(2, Stored([slot]))
            servers.until(lambda: reached.count("peerwatt/test/up/2") == 100, 20)
            assert len(reached) < 5000

            assert heard_until(aggregator, (2, Stored([99]))) == [(2, Stored([slot])) for slot in range(100)]
            assert caplog.text.count("home 1: ") == 20
            servers.until(lambda: noisy.send(1, Stored([7])) or (1, Stored([7])) in aggregator.receive(), 20)


def test_a_topic_that_names_no_home_is_ignored_and_unknown_homes_share_one_share(tmp_path):
    with servers.mosquitto(tmp_path) as port:
        aggregator, gateway = links(port, None, 1)
        aggregator.listen_to([1])
        with aggregator.running(), gateway.running():
            servers.until(lambda: aggregator.problem is gateway.problem is None)
            for name in ("9" * 30, "9" * 5000, -1, 0, "01", "1_0", " 1", "\u0661", "", "x"):
                gateway.send(name, Stored([0]))
            gateway.send(1, Stored([1]))
            assert heard_until(aggregator, (1, Stored([1]))) == [(1, Stored([1]))]

            for start in range(2, 1002, 100):
                for home in range(start, start + 100):
                    gateway.send(home, Stored([0]))
                gateway.send(1, Stored([start]))
                servers.until(lambda start=start: any(b"[%d]" % start in p.payload for p in tuple(aggregator._inbox)))
            assert len({home for home, _ in aggregator.receive()}) < SMALL_MESSAGES
