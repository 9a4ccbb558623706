"""Single-level forms of the planning problem, and the lower bounds that they give."""
