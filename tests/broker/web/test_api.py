import pytest
import schemathesis
from hypothesis import given, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode

from peerwatt_broker.web import app
from peerwatt_broker.web.accounts import OPERATOR
from peerwatt_broker.web.views.lines import verification
from peerwatt_edge.schema import SCHEMA as GATEWAY_SCHEMA
from peerwatt_edge.trading.statement import StatementChecker
from peerwatt_market.home import Equipment
from peerwatt_market.protocol.messages import Status
from peerwatt_runtime import database
from tests.broker.conftest import LIMITS
from tests.support.web import client, filled, routes, token

REAL = {"home": 3, "month": "2026-04", "day": "2026-04-30", "zone": 1}


@pytest.mark.parametrize("account", [OPERATOR, 3])
def test_schemathesis_finds_no_server_error_and_no_answer_outside_the_schema(site, account):
    schema = schemathesis.openapi.from_asgi("/v1/openapi.json", app.create(site))
    checks = schemathesis.checks
    wanted = [checks.not_a_server_error, checks.status_code_conformance, checks.response_schema_conformance]
    operations, succeeded = [result.ok() for result in schema.get_all_operations()], set()
    assert len(operations) == sum(path.startswith("/v1/") for _, path in routes())

    def explore(operation):
        headers = {"Authorization": f"Bearer {token(site, account)}"}
        cases = st.one_of(operation.as_strategy(generation_mode=mode) for mode in GenerationMode)

        @settings(max_examples=50 if operation.method == "put" else 12)
        @given(cases, st.booleans())
        def check(case, invented):
            if not invented:  # Or nearly every case would end at a home or a month that does not exist.
                case.path_parameters = {name: REAL.get(name, value) for name, value in case.path_parameters.items()}
            if case.call_and_validate(headers=headers, checks=wanted).status_code < 300:
                succeeded.add(operation.label)

        check()

    for operation in operations:
        if account == OPERATOR or operation.path.startswith("/v1/homes"):
            explore(operation)
    assert len(succeeded) >= (17 if account == OPERATOR else 8)


def test_no_page_fails_on_odd_queries_or_forms(site):
    odd = ["", "-1", "0", "9" * 30, "0001-01-01", "9999-12-31", "2026-10-25", "NaN", "1e999999", "\x00", "é<'\""]
    fields = "day", "zone", "index", "page", "find", "home", "slot", "kwh", "min_c", "max_buy_price", "member", "action"
    for visitor in (client(site, OPERATOR), client(site, 3)):
        for method, path in routes():
            if path.startswith("/v1/") or path in ("/sign-in", "/sign-out", "/password"):
                continue
            for text in odd:
                given = dict.fromkeys(fields, text)
                queries = [{"day": text}, given] if method == "GET" else [{}]
                for query in queries:
                    data = given if method == "POST" else None
                    response = visitor.request(method, filled(path, 3), params=query, data=data, follow_redirects=False)
                    assert response.status_code < 500, (path, text)


def test_paging_gives_every_line_and_home_once(live, site):
    operator = client(site, OPERATOR)

    def every(path, key, limit):
        found, first = [], 0
        while first is not None:
            page = operator.get(path, params={"first": first, "limit": limit}).json()
            assert len(page["items"]) <= limit
            found, first = found + [item[key] for item in page["items"]], page["next"]
        return found

    assert every("/v1/homes/1/lines", "number", 70) == list(range(live.contracts.account(1).lines))
    assert every("/v1/homes", "home", 2) == every("/v1/gateways", "home", 3) == [1, 2, 3, 4]
    assert operator.get("/v1/homes?limit=1001").status_code == 422


def test_a_line_is_called_verified_only_when_the_gateways_report_shows_it():
    def states(verified, disputed, named):
        status = Status(Equipment(), LIMITS, 5, verified, disputed, disputed=named)
        return " ".join(verification(status, number) for number in range(5))

    assert states(3, 0, []) == "verified verified verified waiting waiting"
    assert states(3, 1, [1]) == "verified disputed verified verified waiting"
    assert states(2, 2, [2]) == "unknown unknown disputed verified waiting"
    assert verification(None, 0) == "waiting"


def test_a_gateway_names_the_latest_hundred_lines_that_it_disputes(tmp_path):
    with database.writing(tmp_path / "gateway.db", GATEWAY_SCHEMA, "test") as db:
        rows = [(number, bytes(32), "disputed" if number % 2 else "verified") for number in range(300)]
        db.executemany("INSERT INTO lines (number, word, state) VALUES (?, ?, ?)", rows)
        assert sorted(StatementChecker(db, None, None, None, None).disputed()) == list(range(101, 300, 2))
