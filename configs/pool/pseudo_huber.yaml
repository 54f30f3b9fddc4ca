# Convex and smooth: the pull of a point levels off beyond alpha.
pool:
  target: ddn_apps.layers.RobustVectorPool
  alpha: 1.0
  scale: spread
