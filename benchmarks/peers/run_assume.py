"""Times ASSUME's pay-as-clear on the book on standard input. It runs in the peer's own environment."""

import json
import statistics
import sys
import time
from datetime import UTC, datetime, timedelta

from assume.common.market_objects import MarketConfig, MarketProduct
from assume.markets.clearing_algorithms.simple import PayAsClearRole
from dateutil import rrule

start = datetime(2026, 4, 15, tzinfo=UTC)
product = {"start_time": start, "end_time": start + timedelta(minutes=30), "only_hours": None}
hours = rrule.rrule(rrule.HOURLY, dtstart=start, until=start + timedelta(days=1))
config = MarketConfig(opening_hours=hours, market_products=[MarketProduct(timedelta(minutes=30), 1)])
given, times = json.load(sys.stdin), []
while sum(times) < 2:  # Seconds, so that a small book is cleared many times.
    book = [product | {"bid_id": i, "volume": -wh, "price": price / 10**6} for i, (wh, price) in enumerate(given)]
    began = time.process_time()
    accepted, *_ = PayAsClearRole(config).clear(book, [tuple(product.values())])
    times.append(time.process_time() - began)
volume_wh = sum(order["accepted_volume"] for order in accepted if order["volume"] > 0)
print(json.dumps({"seconds": statistics.mean(times), "wh": volume_wh}))
