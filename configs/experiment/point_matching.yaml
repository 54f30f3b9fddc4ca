# Generated pairs of point sets with rotation, deformation, noise and points that have no partner.
task: matching
matcher: ot_dustbin
matcher.threshold: auto
data:
  name: point_matching
  target: ddn_apps.data.pairs.generated.GeneratedPairs
  train_size: 3200
  test_size: 1000
  num_points: 20
  max_rotation: 45
  augment: false
  train_outliers: 0.1
  test_outliers: [0.3, 0.5]
optim:
  lr: 3.0e-3
  weight_decay: 0.01
trainer:
  max_epochs: 5
  gradient_clip_val: 1.0
