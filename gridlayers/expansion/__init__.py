"""The convex expansion problem, and the methods that solve it to a proved gap."""
