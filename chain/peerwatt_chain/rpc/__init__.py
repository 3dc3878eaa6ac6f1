"""Reaching chain nodes: bounded JSON-RPC requests, and failover between nodes."""
