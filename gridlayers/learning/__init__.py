"""Tools for training networks: losses for forecasts, and stand-ins for the solver."""
