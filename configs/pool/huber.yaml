# Convex: the pull of a point stops growing at alpha.
pool:
  target: ddn_apps.layers.RobustVectorPool
  alpha: 1.0
  scale: spread
