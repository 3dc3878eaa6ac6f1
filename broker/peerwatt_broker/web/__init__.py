"""The pages, the API and the monthly statements. They only read the aggregator's records."""
