"""The aggregator: it takes readings in, runs the daily cycle on the chain, and serves the results."""
