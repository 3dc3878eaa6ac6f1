import pytest
from hypothesis import HealthCheck, settings

from tests.support import servers
from tests.support.community import SET_UP, DeployedCommunity, anvil_clock
from tests.support.shared import DATA

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a running community stay in one process: those of a file, and all those of the pages."""
    for item in items:
        folder = item.path.parent.name
        if folder != "system":
            item.add_marker(pytest.mark.xdist_group(folder if folder == "web" else f"{folder}.{item.path.stem}"))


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
