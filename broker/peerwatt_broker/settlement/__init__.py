"""After delivery: settling slots, reviewing readings, and summing and auditing what was billed."""
