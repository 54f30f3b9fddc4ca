# Baseline: a softmax over rows times a softmax over columns.
matcher:
  target: ddn_apps.models.baselines.DualSoftmax
  gamma: 10.0
