"""A whole community on one machine: its files, its gateways, and the demo that runs them."""
