"""A Besu network: its files, its validators, and whether a node does what Peerwatt needs."""
