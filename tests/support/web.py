"""Clients of the pages and the API."""

import importlib
import pkgutil
import re

from fastapi.testclient import TestClient

from peerwatt_broker import web
from peerwatt_broker.web import accounts, app

PASSWORD = "a few words do well"


def token(site, account):
    with site.store.open() as db:
        return accounts.open_session(db, account)


def client(site, account=None):
    headers = {} if account is None else {"Authorization": f"Bearer {token(site, account)}"}
    return TestClient(app.create(site), headers=headers)


def routes():
    """Every method and path of the API and the pages."""
    names = [each.name for each in pkgutil.walk_packages(web.__path__, f"{web.__name__}.")]
    routers = [module.router for module in map(importlib.import_module, names) if hasattr(module, "router")]
    return sorted((method, route.path) for router in routers for route in router.routes for method in route.methods)


def filled(path, home):
    return path.format(home=home, month="2026-04", day="2026-04-30", zone=1, index=24, token="none")


def crawl(visitor, start="/"):
    """Follows every link but those to other days and slots, and returns each page's text."""
    found, waiting = {}, [start]
    while waiting:
        if (path := waiting.pop()) not in found:
            response = visitor.get(path)
            assert response.status_code == 200, path
            found[path] = response.text
            waiting += re.findall(r'href="(/[^"?]*)', response.text)
    return found
