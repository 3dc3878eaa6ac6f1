"""Starts and stops an aggregator with its links, its pages and its API."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from peerwatt_broker.aggregator import Aggregator
from peerwatt_broker.records.schema import SCHEMA
from peerwatt_broker.settings import AggregatorSettings
from peerwatt_broker.web.server import serving
from peerwatt_broker.web.site import Site
from peerwatt_chain import deployment as deployments
from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.contracts import Contracts
from peerwatt_runtime import database, ports
from peerwatt_runtime.clock import open_clock
from peerwatt_runtime.mqtt import MqttLink

_PAGE_PATIENCE_SECONDS = 20


@contextmanager
def running(settings: AggregatorSettings, wake: threading.Event) -> Iterator[Aggregator]:
    """Yields an aggregator for the caller to step, while its pages are served.

    `wake` is set when the aggregator has a message to handle.
    """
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

        journal = settings.database.with_suffix(".operator.json")
        for_pages = Contracts(
            Connection(settings.rpc_url, journal, patience_seconds=_PAGE_PATIENCE_SECONDS), deployment
        )
        with link.running(), serving(Site(settings.api, settings.database, for_pages, clock, problems), listener):
            yield aggregator
