"""Adequacy under forced outages, by Monte Carlo."""
