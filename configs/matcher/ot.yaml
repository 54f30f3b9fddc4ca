# Optimal transport: every point is matched.
matcher:
  target: ddn_apps.layers.OptimalTransport
  gamma: 10.0
