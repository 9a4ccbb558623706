"""Capacities, losses, and the gradient descent that plans a grid with them."""
