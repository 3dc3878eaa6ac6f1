"""Runs a community for weeks or a year on the market's Python rules, with no sockets and no chain."""
