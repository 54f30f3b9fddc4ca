# Baseline: the largest value of each channel.
pool:
  name: max
