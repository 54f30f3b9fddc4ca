# Unbalanced transport: a point with no cheap partner sends less than its mass, at a price of rho.
matcher:
  gamma: 10.0
  rho: 1.0
