# Optimal transport with dustbins: a point may stay unmatched, at a learned cost.
matcher:
  target: ddn_apps.layers.PartialAssignment
  gamma: 10.0
  dustbin: 1.0
