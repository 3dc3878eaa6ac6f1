"""A gateway's files, and the aggregator's end of its link."""

import threading
from contextlib import contextmanager

import tomli_w

from peerwatt_market.protocol.messages import Readings, Stored
from peerwatt_runtime import files
from peerwatt_runtime.mqtt import Broker, MqttLink
from tests.support import servers


def settings_file(folder, deployed, broker_port, meter, **more):
    """For home 1 of a deployed community that lives in `folder`."""
    if not (folder / "gateway.key").exists():
        files.create(folder / "gateway.key", deployed.gateways[1].secret.hex(), private=True)
    table = {
        "version": 1,
        "home": 1,
        "key": "gateway.key",
        "database": "data/gateway.db",
        "deployment": "deployment.toml",
        "meter": {"url": meter, "profile": "eastron-sdm630"} if isinstance(meter, str) else meter,
        "broker": {"port": broker_port},
        "chain": {"rpc_url": deployed.community.rpc_url},
        "limits": {"max_buy_price": 0.5, "min_sell_price": 0, "max_order_kwh": 10, "max_day_cost": 50},
        "clock_file": "clock",
    }
    path = folder / "gateway.toml"
    path.write_text(tomli_w.dumps({key: value for key, value in (table | more).items() if value is not None}))
    return path


class Listener:
    """Stores and confirms readings, and fails if a slot ever comes in two versions."""

    def __init__(self, link):
        self.link, self.readings, self.batches, self.others = link, {}, [], []

    def listen(self):
        for home, message in self.link.receive():
            if not isinstance(message, Readings):
                self.others.append(message)
                continue
            self.batches.append([signed.reading.slot for signed in message.readings])
            for signed in message.readings:
                assert self.readings.setdefault(signed.reading.slot, signed) == signed
            self.link.send(home, Stored(self.batches[-1]))
        return self.readings

    def total_wh(self):
        return sum(signed.reading.energy_wh for signed in self.readings.values())


@contextmanager
def listening(port, deployment):
    link = MqttLink(Broker(port=port), deployment.name, None, threading.Event())
    with link.running():
        servers.until(lambda: link.problem is None)
        yield Listener(link)
