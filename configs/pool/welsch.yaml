# Non-convex: the pull of a point fades to nothing beyond alpha.
pool:
  alpha: 0.7
  scale: spread
