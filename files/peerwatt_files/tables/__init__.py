"""Finds the table in a sheet: its headings, its columns, and the time of each row."""
