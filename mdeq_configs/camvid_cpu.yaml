# Short training of a small segmenter, for CamVid at 240 × 180: minutes on a laptop.
solver: Anderson(max_steps=16, tol=5e-3)
backward: Phantom(steps=2, damping=1.0)
model:
  channels: [48, 48, 64, 64]
  expansion: 1
  head_channels: []
  groups: 4
  downsamples: 2
  stem_channels: 16
  stem_pool: true
  mask_channels: 64
  mask_upscale: 4
deq: {train_steps: [0, 1], budget_schedule: [[0.85, 0, 3]], residual_weight: 0.1}
data:
  name: folder
  labels: masks
  image_size: [180, 240] # Whole images, so that GroupNorm sees the same statistics as in validation.
  mean: [0.41, 0.42, 0.43]
  std: [0.3, 0.3, 0.3]
  batch_size: 3
  augment: resized_crop
  scale_range: [1.0, 1.4]
  color_jitter: 0.25
  workers: 0
optim:
  name: nmuon
  lr: 0.007
  momentum: 0.85
  weight_decay: 0.03
  schedule: linear
  lr_warmup_steps: 50
  class_balance: 0.4
trainer: {max_epochs: 24, check_val_every_n_epoch: 12}
