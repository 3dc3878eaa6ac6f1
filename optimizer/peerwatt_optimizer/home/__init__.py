"""Plans one home's devices."""
