# Your own pairs of point files under data.root, with their true matches.
task: matching
matcher: ot_dustbin
matcher.threshold: auto
data:
  name: matching_folder
  target: ddn_apps.data.pairs.folder.PairFolder
  batch_size: 8
optim:
  lr: 2.0e-3
  weight_decay: 0.01
trainer:
  max_epochs: 30
  gradient_clip_val: 1.0
