"""The contract client of the aggregator and the commands. A gateway never loads it."""
