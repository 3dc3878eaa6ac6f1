---
# Keys of aggregator.toml, laid over those that the role sets.
aggregator_settings: {}

# Whether the server gets the operator's key, so that the pages can release held readings and revoke homes.
aggregator_operator_key: false
