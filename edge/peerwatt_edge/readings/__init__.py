"""From a meter's counters to one signed reading for each slot."""
