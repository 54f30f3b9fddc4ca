# Baseline: the largest value of each channel.
pool:
  target: ddn_apps.models.baselines.MaxPool
