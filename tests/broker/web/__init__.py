"""A package, so that its live community stops when its tests are done."""
