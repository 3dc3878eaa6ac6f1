"""The pages' own database."""
