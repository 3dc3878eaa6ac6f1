"""The pages: HTML made on the server, with no script."""
