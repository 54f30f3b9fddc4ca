# Baseline: the mean of each channel.
pool:
  target: ddn_apps.models.baselines.MeanPool
