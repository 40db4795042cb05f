"""A controller on a simulated plant: scenarios, the closed loop, scores and comparisons."""
