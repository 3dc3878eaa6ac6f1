"""Simulated homes behind real Modbus servers, and the demo that runs a market on them."""
