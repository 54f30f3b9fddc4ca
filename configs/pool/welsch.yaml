# Non-convex: the pull of a point fades to nothing beyond alpha.
pool:
  target: ddn_apps.layers.RobustVectorPool
  alpha: 0.7
  scale: spread
