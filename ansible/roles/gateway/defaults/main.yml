---
# The inventory gives gateway_home and gateway_limits.
# Keys of gateway.toml, laid over those that the role sets. It must have the meter.
gateway_settings: {}
gateway_database: gateway # A home that follows another on the same machine has a database of its own.
