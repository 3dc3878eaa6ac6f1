---
# After an upgrade, a service must be healthy for release_steady_seconds on end, within release_health_seconds.
release_steady_seconds: 20
release_health_seconds: 120
