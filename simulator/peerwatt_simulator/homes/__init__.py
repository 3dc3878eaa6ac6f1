"""Simulated homes, and the generated or measured load and weather that drive them."""
