"""Parametrised convex programs and their adjoints. Nothing here knows about grids."""
