# Imagenette (fast.ai) on a frozen ResNet-18, which saw these photos in ImageNet.
pool: huber
data:
  name: imagenette
  image_size: 192
  test_outliers: [0.25, 0.4]
model:
  trainable_stages: 0
optim:
  lr: 2.0e-3
trainer:
  max_epochs: 4
