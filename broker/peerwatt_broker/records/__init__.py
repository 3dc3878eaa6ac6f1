"""The aggregator's databases. All of its SQL is here, behind functions that take and return named types."""
