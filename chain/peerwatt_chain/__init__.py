"""The chain: a contract client, a light client that needs no web3, and a node for demos and tests."""
