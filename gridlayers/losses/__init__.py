"""A planner's goals, as functions of a dispatch."""
