"""Verifying a home's account without trusting the node: pure checks, and a thin fetcher."""
