# Baseline: the mean of each channel.
pool:
  name: mean
