# Willow ObjectClass (Cho, Alahari and Ponce, 2013): 20 photos a class to train on, the rest to test.
task: matching
matcher: ot
data:
  name: willow
  target: ddn_apps.data.pairs.willow.Willow
  train_size: 2000
  batch_size: 20
  test_size: 2500
  val_fraction: 0.15
  image_size: 256
  test_outliers: [0.2]
model:
  trainable_stages: 0
  dropout: 0.7
optim:
  lr: 2.0e-3
  backbone_lr_scale: 0.1
trainer:
  max_epochs: 6
  gradient_clip_val: 1.0
