"""PyPSA's file formats, each opened as the same contents and loaded into a network."""
