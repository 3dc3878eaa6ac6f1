"""Health and results over HTTP. It only reads."""

import sqlite3
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from importlib.metadata import version
from pathlib import Path as FilePath
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException, Path, Query, Response

from peerwatt_broker import results
from peerwatt_broker.follower import followed_block
from peerwatt_broker.schema import SCHEMA
from peerwatt_broker.settling import next_slot
from peerwatt_chain.deployment import Deployment
from peerwatt_runtime import database
from peerwatt_runtime.clock import Clock

_Number = Annotated[int, Query(ge=0, lt=2**32)]
_Limit = Annotated[int, Query(ge=1, le=1000)]


@dataclass(frozen=True)
class Health:
    ok: bool
    problems: dict[str, str]
    block: int | None


def create(path: FilePath, deployment: Deployment, clock: Clock, problems: Callable[[], dict[str, str]]) -> FastAPI:
    # FastAPI's own documentation pages load their scripts from elsewhere.
    app = FastAPI(title="Peerwatt", version=version("peerwatt"), docs_url=None, redoc_url=None)
    calendar = deployment.calendar

    def records() -> Iterator[sqlite3.Connection]:
        with database.reading(path, SCHEMA) as db:
            yield db

    Records = Annotated[sqlite3.Connection, Depends(records)]

    @app.get("/v1/health", responses={503: {"model": Health}})
    def health(db: Records, response: Response) -> Health:
        found = problems()
        for (zone,) in db.execute("SELECT DISTINCT zone FROM homes").fetchall():
            slot = next_slot(db, zone)
            if slot is not None and clock() > deployment.deadline(slot + 1):
                found[f"zone {zone}"] = f"the slot from {calendar.local(slot):%Y-%m-%d %H:%M} is overdue"
        response.status_code = 503 if found else 200
        return Health(not found, found, followed_block(db))

    @app.get("/v1/homes")
    def homes(db: Records, first: _Number = 1, limit: _Limit = 1000) -> list[results.Home]:
        return results.homes(db, first, limit)

    @app.get("/v1/homes/{home}/statement")
    def statement(
        db: Records, home: Annotated[int, Path(ge=1, lt=2**32)], first: _Number = 0, limit: _Limit = 1000
    ) -> list[results.StatementLine]:
        if not results.homes(db, home, 1):
            raise HTTPException(404, f"there is no home {home}")
        return results.statement(db, calendar, home, first, limit)

    @app.get("/v1/days/{day}")
    def day(db: Records, day: date) -> results.Results:
        if not 1970 < day.year < 9999:
            raise HTTPException(404, f"there is no market day {day}")
        return results.over(db, calendar.day(day))

    return app
