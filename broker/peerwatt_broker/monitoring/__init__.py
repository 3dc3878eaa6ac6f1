"""InfluxDB and Grafana. The monitor is a process of its own, and only reads the aggregator's records."""
