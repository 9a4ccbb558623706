"""The level method's model of cuts, and the elastic programs that its cuts come from."""
