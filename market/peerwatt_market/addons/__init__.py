"""Rules that a community may add to any mechanism. Each has a twin in contracts/src/addons."""
