"""The aggregator's databases. All of its SQL is here, behind functions that take and return named types.

Each module names the tables that it owns, and only it writes them; any may read them in a join. No function commits:
its caller groups writes with `connection.transaction`.
"""
