"""What is traded: by call auction, in lots, and between zones."""
