# Baseline: the dual softmax, times each point's learned chance of having a partner.
matcher:
  gamma: 10.0
