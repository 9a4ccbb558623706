"""The methods that search a planning problem."""
