"""Clients of the pages and the API."""

from fastapi.testclient import TestClient

from peerwatt_broker.web import accounts, app

PASSWORD = "a few words do well"


def token(site, account):
    with site.store.open() as db:
        return accounts.open_session(db, account)


def client(site, account=None):
    headers = {} if account is None else {"Authorization": f"Bearer {token(site, account)}"}
    return TestClient(app.create(site), headers=headers)
