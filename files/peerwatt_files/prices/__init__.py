"""The retailer's prices, from time-of-use rules, a file or a URL."""
