"""The ways to trade. Each makes fills of one slot's orders, and has a twin in contracts/src/rules."""
