"""Grids, their components and their scenarios."""
