"""All that a planner may know: the feasible set, the prices, the features and the goal."""
