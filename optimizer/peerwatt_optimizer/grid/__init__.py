"""Power flow on a feeder, and the carbon that goes with it."""
