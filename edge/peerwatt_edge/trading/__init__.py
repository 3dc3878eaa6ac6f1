"""The gateway in the market: what it agrees to sign, and how it checks its bill."""
