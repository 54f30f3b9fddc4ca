# The mean, found through the declarative layer.
pool:
  name: quadratic
