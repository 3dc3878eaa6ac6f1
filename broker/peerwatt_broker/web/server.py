"""Serves the pages and the API on a thread, and closes months on another."""

import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn

from peerwatt_broker.web import app
from peerwatt_broker.web.site import Site
from peerwatt_broker.web.views import months
from peerwatt_runtime.errors import Problems

_CONNECTIONS = 500
_CLOSING_SECONDS = 60


@contextmanager
def serving(site: Site, listener: socket.socket) -> Iterator[None]:
    """Serves a site on a listening socket until the block ends."""
    config = uvicorn.Config(
        app.create(site),
        log_config=None,
        access_log=False,
        ws="none",
        lifespan="off",
        server_header=False,
        proxy_headers=site.settings.proxy is not None,
        forwarded_allow_ips=site.settings.proxy,
        limit_concurrency=_CONNECTIONS,
        timeout_graceful_shutdown=2,
    )
    server, stop = uvicorn.Server(config), threading.Event()
    threads = [
        threading.Thread(target=server.run, args=([listener],), name="web", daemon=True),
        threading.Thread(target=_close_months, args=(site, stop), name="months", daemon=True),
    ]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        stop.set()
        for thread in threads:
            thread.join()


def _close_months(site: Site, stop: threading.Event) -> None:
    problems = Problems(logging.getLogger(__name__))
    while not stop.wait(_CLOSING_SECONDS):
        with problems.watch("statements"):
            months.close_ahead(site, stop.is_set)
