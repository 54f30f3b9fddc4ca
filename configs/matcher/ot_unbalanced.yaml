# Unbalanced transport: a point with no cheap partner sends less than its mass, at a price of rho.
# Masks serve as masses, so each real point has 1, and so has a sure match.
matcher:
  target: ddn_apps.layers.UnbalancedTransport
  gamma: 10.0
  rho: 1.0
