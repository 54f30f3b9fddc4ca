# Convex: the pull of a point stops growing at alpha.
pool:
  alpha: 0.5
  scale: spread
