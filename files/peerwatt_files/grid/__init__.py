"""What a grid operator supplies: feeders, limits on a zone's power, and carbon intensity."""
