"""One file for each kind of driver. `interface` says what a kind implements, and `registry` finds them all."""
