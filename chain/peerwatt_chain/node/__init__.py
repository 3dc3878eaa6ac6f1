"""A one-process chain for demos and tests: py-evm on SQLite, sealing QBFT headers with local keys."""
