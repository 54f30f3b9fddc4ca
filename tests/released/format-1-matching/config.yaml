experiment: point_matching
task: matching
seed: 0
run_dir: null
resume: null
pool: null
matcher:
  name: ot_dustbin
  target: null
  args: {}
  tol: null
  max_iter: null
  gamma: 10.0
  learn_gamma: false
  dustbin: 1.0
  learn_dustbin: true
  backward: auto
data:
  name: point_matching
  root: null
  seed: 0
  batch_size: 8
  num_workers: 0
  train_size: 48
  test_size: 23
  val_fraction: 0.1
  test_fraction: 0.2
  augment: false
  train_outliers: 0.1
  test_outliers:
  - 0.5
  num_points: 8
  image_size: 224
  max_rotation: 45.0
  dimensions: null
model:
  dropout: 0.0
  backbone: resnet18
  pretrained: true
  weights: null
  trainable_stages: null
  inputs: both
  width: 8
  heads: 2
  depth: 1
optim:
  lr: 0.003
  weight_decay: 0.01
  warmup: 0.1
  schedule: cosine
  backbone_lr_scale: 1.0
trainer:
  max_epochs: 2
  max_steps: -1
  accelerator: cpu
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 32-true
  sync_batchnorm: false
  deterministic: false
  accumulate_grad_batches: 1
  gradient_clip_val: 1.0
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  check_val_every_n_epoch: 1
  log_every_n_steps: 1
  enable_progress_bar: true
grad_cost:
  enabled: true
  every_n_steps: 50
wandb:
  mode: auto
  project: ddn-apps
  entity: null
  group: null
  name: null
  tags: []
