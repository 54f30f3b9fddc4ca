# Baseline: a softmax over rows times a softmax over columns.
matcher:
  gamma: 10.0
