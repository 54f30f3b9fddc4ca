# Convex: the pull of a point stops growing at alpha.
pool:
  alpha: 1.0
  scale: spread
