"""The dispatch model in cvxpy, and the PyTorch layer that solves it."""
