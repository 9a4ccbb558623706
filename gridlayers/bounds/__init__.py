"""Single-level forms of the planning problem: lower bounds and the Ipopt baseline."""
