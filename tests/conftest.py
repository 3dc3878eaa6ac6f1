import pytest
from hypothesis import HealthCheck, settings

from tests.support import servers
from tests.support.community import SET_UP, DeployedCommunity, anvil_clock
from tests.support.shared import DATA

# These install other Pythons, so they run only when they are named: `make test-pythons`.
collect_ignore = ["wheel"]

SLOW_FOLDERS = {"deploy", "released", "simulator", "system"}
# Fuzzers, and tests that start a process for each case.
SLOW_FILES = {"chain/test_fuzz.py", "cli/test_commands.py", "files/test_limits.py"}

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        # Tests that share a running community stay in one process: those of a file, and all those of the pages.
        folder = item.path.parent.name
        if folder not in ("system", "wheel"):
            item.add_marker(pytest.mark.xdist_group(folder if folder == "web" else f"{folder}.{item.path.stem}"))
        if is_slow(item):
            item.add_marker(pytest.mark.slow)


def is_slow(item):
    """Whether `make check` leaves a test out. This goes by what a test uses, so a new one needs no marker."""
    fixtures = [each for overrides in item._fixtureinfo.name2fixturedefs.values() for each in overrides]
    starters = (servers, servers.anvil, servers.mosquitto, servers.process)
    return (
        item.path.relative_to(servers.ROOT / "tests").parts[0] in SLOW_FOLDERS
        or f"{item.path.parent.name}/{item.path.name}" in SLOW_FILES
        or item.get_closest_marker("shared_data") is not None
        or "on_anvil" in item.fixturenames
        # A fixture is shared between tests because it takes long to set up.
        or any(fixture.scope in ("module", "package") for fixture in fixtures)
        # Its file starts servers.
        or any(imported is starter for imported in vars(item.module).values() for starter in starters)
    )


def pytest_runtest_setup(item):
    if item.get_closest_marker("shared_data") and not DATA.is_dir():
        pytest.skip(f"the measured data are not at {DATA}")


@pytest.fixture
def on_anvil(tmp_path):
    """Deploys a community, given its homes' deposits and any market settings."""
    with servers.anvil(SET_UP) as url:
        yield lambda deposits=(100, 100, 100), **market: DeployedCommunity(
            tmp_path, url, anvil_clock(url), deposits, **market
        )
