"""What the pages and the API both show, worked out from the records."""
