"""Planning to targets."""
