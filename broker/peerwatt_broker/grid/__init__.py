"""The wires between the homes: their limits, the generators on them, and the carbon that they carry."""
