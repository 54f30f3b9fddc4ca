# Non-convex: the pull of a point fades to nothing beyond alpha.
pool:
  alpha: 1.0
  scale: spread
