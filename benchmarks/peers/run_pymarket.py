"""Times PyMarket's Huang auction on the book on standard input. It runs in the peer's own environment."""

import json
import sys
import time

import pymarket

market = pymarket.Market()
for user, (wh, price) in enumerate(json.load(sys.stdin)):
    market.accept_bid(abs(wh) / 1000, price / 10**6, user, wh > 0)
began = time.process_time()
transactions, _ = market.run("huang")
print(json.dumps({"seconds": time.process_time() - began, "wh": transactions.get_df().quantity.sum() * 1000 / 2}))
