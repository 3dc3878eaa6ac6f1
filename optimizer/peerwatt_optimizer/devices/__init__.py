"""One file for each kind of device. `interface` says what a kind implements, and `registry` finds them all."""
