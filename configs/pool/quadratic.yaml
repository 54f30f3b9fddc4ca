# The mean, found through the declarative layer.
pool:
  target: ddn_apps.layers.RobustVectorPool
