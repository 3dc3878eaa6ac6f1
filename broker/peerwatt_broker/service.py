"""Starts and stops an aggregator with its links and its API."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from fastapi import FastAPI

from peerwatt_broker import api
from peerwatt_broker.aggregator import Aggregator
from peerwatt_broker.schema import SCHEMA
from peerwatt_broker.settings import AggregatorSettings
from peerwatt_chain import deployment as deployments
from peerwatt_chain.connection import Connection
from peerwatt_chain.contracts import Contracts
from peerwatt_runtime import database, ports
from peerwatt_runtime.clock import open_clock
from peerwatt_runtime.mqtt import MqttLink


@contextmanager
def running(settings: AggregatorSettings, wake: threading.Event) -> Iterator[Aggregator]:
    """`wake` is set when the aggregator has a message to handle."""
    deployment, clock = deployments.load(settings.deployment), open_clock(settings.clock_file)
    contracts = Contracts(Connection(settings.rpc_url, settings.database.with_suffix(".sending.json")), deployment)
    link = MqttLink(settings.broker, deployment.name, None, wake, settings.zones)
    with (
        ports.listen(settings.api, "the API") as listener,
        database.writing(settings.database, SCHEMA, deployment.name) as db,
    ):
        aggregator = Aggregator(settings, db, contracts, link, clock)

        def problems() -> dict[str, str]:
            return aggregator.problems.current() | ({"broker": link.problem} if link.problem else {})

        with link.running(), _serving(api.create(settings.database, deployment, clock, problems), listener):
            yield aggregator


@contextmanager
def _serving(app: FastAPI, listener: socket.socket) -> Iterator[None]:
    config = uvicorn.Config(
        app, log_config=None, access_log=False, ws="none", lifespan="off", timeout_graceful_shutdown=2
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), name="api", daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join()
