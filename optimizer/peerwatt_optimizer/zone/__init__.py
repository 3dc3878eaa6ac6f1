"""Plans a zone's homes together, and turns their plans into orders."""
