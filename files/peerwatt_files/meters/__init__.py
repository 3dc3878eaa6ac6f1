"""Meter exports, as utilities hand them over."""
