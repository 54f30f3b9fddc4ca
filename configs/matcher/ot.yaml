# Optimal transport: every point is matched.
matcher:
  gamma: 10.0
