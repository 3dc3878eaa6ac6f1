"""From a community's settings to its contracts on a chain."""
