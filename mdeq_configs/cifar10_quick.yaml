# Short training of a small CIFAR-10 model: minutes on a laptop.
solver: Anderson(max_steps=12, tol=5e-3)
backward: Phantom(steps=2, damping=1.0)
model:
  channels: [64]
  expansion: 1
  head_channels: []
  head_width: 96
  final_channels: 256
  groups: 4
  downsamples: 2
  stem_channels: 24
  stem_pool: true
  channels_last: null
deq: {train_steps: [0, 1], residual_weight: 0.1}
data:
  name: cifar10
  mean: [0.4914, 0.4822, 0.4465]
  std: [0.2023, 0.1994, 0.2010]
  batch_size: 128
  augment: crop_flip
  padding: 1
optim:
  name: nmuon
  lr: 0.025
  momentum: 0.8
  weight_decay: 0.02
  schedule: linear
  lr_warmup_steps: 50
  label_smoothing: 0.1
trainer: {max_epochs: 4, check_val_every_n_epoch: 4}
