import subprocess
import threading

import pytest

from peerwatt_market.protocol.messages import Stored
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.mqtt import Broker, MqttLink, Tls
from peerwatt_runtime.ports import free_ports
from tests.support import servers


def link(broker, home):
    return MqttLink(broker, "test", home, threading.Event())


def delivered(sender, receiver, *slots):
    servers.until(lambda: sender.problem is receiver.problem is None)
    for slot in slots:
        if isinstance(slot, bytes):
            sender.publish("peerwatt/test/down/1", slot)
        else:
            sender.send(1, Stored([slot]))
    arrived = []

    def has_last():
        arrived.extend(message.slots[0] for _, message in receiver.receive())
        return slots[-1] in arrived

    servers.until(has_last, 10)
    return arrived


def test_a_link_subscribes_again_and_keeps_nothing_from_while_the_broker_was_away(tmp_path):
    (port,) = free_ports(1)
    aggregator, gateway = link(Broker(port=port), None), link(Broker(port=port), 1)
    with aggregator.running(), gateway.running():
        with servers.mosquitto(tmp_path, port):
            servers.until(lambda: aggregator.problem is gateway.problem is None)
        servers.until(lambda: aggregator.problem and gateway.problem)
        aggregator.send(1, Stored([99]))
        with servers.mosquitto(tmp_path, port):
            assert delivered(aggregator, gateway, *range(10)) == list(range(10))


def test_a_bad_message_is_set_aside_and_the_next_arrives(tmp_path):
    with servers.mosquitto(tmp_path) as port:
        aggregator, gateway = link(Broker(port=port), None), link(Broker(port=port), 1)
        with aggregator.running(), gateway.running():
            assert delivered(aggregator, gateway, 1, b"x", b"\xff", b'{"v":2}', bytes(200_000), 3) == [1, 3]


def certificate(folder, name, *options):
    command = [servers.tool("openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-nodes", "-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem", *options]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.pem", folder / f"{name}.key"


def test_a_broker_that_wants_client_certificates_takes_ours_and_each_failure_is_named(tmp_path):
    (ca, _), (other_ca, _) = (
        certificate(tmp_path, name, "-addext", "keyUsage=keyCertSign") for name in ("ca", "other")
    )
    signed = "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"
    server, server_key = certificate(tmp_path, "broker", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    ours, (port,) = certificate(tmp_path, "home-1", *signed), free_ports(1)
    (config := tmp_path / "tls.conf").write_text(
        f"user root\nlog_type none\nlistener {port} 127.0.0.1\ncafile {ca}\ncertfile {server}\nkeyfile {server_key}\n"
        "require_certificate true\nuse_identity_as_username true\n"
    )

    def problem(tls):
        refused = link(Broker(port=port, tls=tls), 2)
        with refused.running():
            return servers.until(lambda: not refused.connecting and refused.problem, 10)

    with servers.process([servers.tool("mosquitto"), "-c", config], port):
        aggregator, gateway = (link(Broker(port=port, tls=Tls(ca, *ours)), home) for home in (None, 1))
        with aggregator.running(), gateway.running():
            assert delivered(aggregator, gateway, 7) == [7]
        assert "certificate" in problem(Tls(other_ca, *ours))
        assert "another client certificate" in problem(Tls(ca))
        assert "does it want TLS" in problem(None)
    with pytest.raises(PeerwattError, match=r"absent\.pem for TLS: No such file"):
        link(Broker(port=port, tls=Tls(tmp_path / "absent.pem")), 1)


def test_a_password_comes_from_its_file(tmp_path):
    (port,), passwords = free_ports(1), tmp_path / "passwords"
    subprocess.run([servers.tool("mosquitto_passwd"), "-b", "-c", passwords, "pi", "open sesame"], check=True)
    (config := tmp_path / "a.conf").write_text(
        f"user root\nlog_type none\nlistener {port} 127.0.0.1\npassword_file {passwords}\n"
    )
    with servers.process([servers.tool("mosquitto"), "-c", config], port):
        for password, accepted in ((b"open sesame\r\n", True), (b"wrong", False)):
            (tmp_path / "password").write_bytes(password)
            gateway = link(Broker(port=port, username="pi", password_file=tmp_path / "password"), 1)
            with gateway.running():
                servers.until(lambda: not gateway.connecting)  # noqa: B023
                assert gateway.problem is None if accepted else "Not authorized" in gateway.problem
