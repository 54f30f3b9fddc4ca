# Convex and smooth: the pull of a point levels off beyond alpha.
pool:
  alpha: 1.0
  scale: spread
