"""A community's move to new contracts: their settings, the steps, and the accounts that show that nothing is lost."""
