# Non-convex: the mean of the points within alpha, and the rest are ignored.
pool:
  target: ddn_apps.layers.RobustVectorPool
  alpha: 1.3
  scale: spread
