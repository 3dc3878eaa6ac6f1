"""Forecasts, device models and scheduling. The only package that computes in floats."""
