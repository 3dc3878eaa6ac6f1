"""Drivers that make a home's devices follow the plan."""
