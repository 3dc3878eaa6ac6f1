"""Turns the files that a study is given into homes and series."""
