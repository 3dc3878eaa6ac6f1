"""A simulated home's meters and devices, as units on a Modbus link."""
