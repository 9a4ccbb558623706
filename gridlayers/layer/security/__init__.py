"""N-1 security: limits on the lines' flows after any one of them is lost."""
