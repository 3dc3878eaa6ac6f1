"""What a study hands over: a page, CSV files and JSON."""
