"""The day ahead on the chain: tariffs, orders, bilateral auctions and clearing."""
