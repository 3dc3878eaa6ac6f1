"""One file for each kind of device. `interface` says what a kind implements, and `registry` finds them all."""

from peerwatt_market.home import GridTerms

fee_per_kwh = GridTerms.fee_per_kwh
