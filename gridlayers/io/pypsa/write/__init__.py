"""A grid as a PyPSA network."""
