"""The rule book: units, slots, signed messages and every market rule as pure integer functions."""
