"""Times PyMarket's Huang auction on the book on standard input. It runs in the peer's own environment."""

import json
import sys
import time

import pymarket

market = pymarket.Market()
for user, (wh, price) in enumerate(json.load(sys.stdin)):
    market.accept_bid(abs(wh) / 1000, price / 1000, user, wh > 0)  # For each MWh: it rounds to five places.
began = time.process_time()
transactions, _ = market.run("huang")
print(json.dumps({"seconds": time.process_time() - began, "wh": transactions.get_df().quantity.sum() * 1000 / 2}))
