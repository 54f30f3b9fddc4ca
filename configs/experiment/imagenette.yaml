# Imagenette (fast.ai) on a frozen ResNet-18, which saw these photos in ImageNet.
pool: huber
data:
  name: imagenette
  test_outliers: [0.25, 0.4]
model:
  trainable_stages: 0
optim:
  lr: 3.0e-3
  label_smoothing: 0
trainer:
  max_epochs: 2
