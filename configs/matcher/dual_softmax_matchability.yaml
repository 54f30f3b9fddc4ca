# Baseline: the dual softmax, times each point's learned chance of having a partner.
matcher:
  target: ddn_apps.models.baselines.MatchableDualSoftmax
  gamma: 10.0
