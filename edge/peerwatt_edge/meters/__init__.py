"""Where counters come from: meters on Modbus, and topics on the home's own broker."""
