"""The bridge from cvxpy's parameters to a solver, and from its solution to autograd."""
