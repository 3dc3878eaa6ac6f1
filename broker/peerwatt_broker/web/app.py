"""Puts the API and the pages together, and turns failures into answers."""

import logging
from collections.abc import Mapping
from importlib.metadata import version
from urllib.parse import urlencode

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from peerwatt_broker.records.connection import DatabaseUnavailable
from peerwatt_broker.web import api
from peerwatt_broker.web.guard import Guard
from peerwatt_broker.web.pages import community, household, members, rendering, signing_in
from peerwatt_broker.web.site import Site
from peerwatt_runtime.errors import PeerwattError

log = logging.getLogger(__name__)


def create(site: Site) -> FastAPI:
    """The application that serves a site's pages, static files and API."""
    app = FastAPI(
        title="Peerwatt",
        version=version("peerwatt"),
        description=api.__doc__ or "",
        openapi_url="/v1/openapi.json",
        docs_url=None,  # FastAPI's own documentation pages load their scripts from elsewhere.
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.site = site
    app.add_middleware(Guard, settings=site.settings)
    app.include_router(api.router)
    for pages in (signing_in, community, members, household):
        app.include_router(pages.router, include_in_schema=False)
    app.mount("/static", StaticFiles(packages=[("peerwatt_broker.web", "static")]))

    @app.exception_handler(HTTPException)
    def refused(request: Request, error: HTTPException) -> Response:
        return _answer(request, error.status_code, error.detail, error.headers)

    @app.exception_handler(RequestValidationError)
    def invalid(request: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
        return _answer(request, 422, cause.encode(errors="replace").decode())

    @app.exception_handler(PeerwattError)
    def failed(request: Request, error: PeerwattError) -> Response:
        if request.method != "GET" and getattr(request.state, "account", None) is not None:
            return _answer(request, 400, str(error))
        return unavailable(request, error)

    @app.exception_handler(DatabaseUnavailable)
    def unavailable(request: Request, error: Exception) -> Response:
        log.warning("cannot answer a request: %s", error)  # It may name files, so it goes only to the log.
        return _answer(request, 503, "the records cannot be used just now; the aggregator's log has the cause")

    return app


def _answer(request: Request, status: int, cause: str, headers: Mapping[str, str] | None = None) -> Response:
    """A failure as its caller can use it: JSON under /v1, and elsewhere a page or the way to sign in."""
    path = request.scope["path"]
    if path.startswith("/v1/"):
        return JSONResponse({"detail": cause}, status, headers)
    if status == 401:
        wanted = path != "/" and request.method == "GET"
        return RedirectResponse("/sign-in" + (f"?{urlencode({'then': path})}" if wanted else ""), 303)
    return rendering.error_page(request, status, cause, headers)
