# Imagenette (fast.ai) on a frozen ResNet-18, which saw these photos in ImageNet.
task: images
pool: huber
data:
  name: imagenette
  target: ddn_apps.data.images.public.Imagenette
  test_outliers: [0.25, 0.4]
model:
  trainable_stages: 0
optim:
  lr: 3.0e-3
  label_smoothing: 0
trainer:
  max_epochs: 2
