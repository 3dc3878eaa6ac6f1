"""Reads names by home as JSON, gives them to the homes that have none on the pages, and prints how many."""

import json
import sys
from pathlib import Path

from peerwatt_broker.records.web.web_store import WebStore, member_names
from peerwatt_broker.settings import AggregatorSettings
from peerwatt_chain import deployment
from peerwatt_runtime import settings


def main() -> None:
    """Names the homes that have no name yet, so that a name changed on the pages is kept."""
    loaded = settings.load(Path("/etc/peerwatt/aggregator.toml"), AggregatorSettings)
    store, named = WebStore(loaded.database, deployment.load(loaded.deployment).name), member_names(loaded.database)
    new = {int(home): name for home, name in json.load(sys.stdin).items() if int(home) not in named}
    for home, name in new.items():
        store.rename(home, name)
    print(len(new))


if __name__ == "__main__":
    main()
