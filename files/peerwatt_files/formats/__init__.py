"""From a file's bytes to cells of text, and what the numbers, words and units in them mean."""
