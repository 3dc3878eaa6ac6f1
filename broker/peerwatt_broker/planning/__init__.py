"""Before the gate: each home's history, the weather, and the plans and orders proposed from them."""
