"""What is searched: the decision vector, its evaluation, and the plan that results."""
