"""Dates as people write them, clocks that change, and values over intervals of time."""
