# Convex and smooth: the pull of a point levels off beyond alpha.
pool:
  alpha: 0.5
  scale: spread
