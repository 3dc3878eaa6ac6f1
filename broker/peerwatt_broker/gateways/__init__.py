"""The conversation with the gateways: readings and signed orders in, statement lines out."""
