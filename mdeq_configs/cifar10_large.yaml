# The CIFAR-10 model of the SHINE paper (Ramzi et al., 2022).
base: cifar10_tiny
solver: Broyden(max_steps=18, tol=1e-3)
model:
  channels: [32, 64, 128, 256]
  head_channels: [14, 28, 56, 112]
  final_channels: 1680
  dropout: 0.3
deq: {warmup_steps: 20000, warmup_share: 0.234, backward_steps: 20}
data: {device_batch_size: 32, augment: crop_flip, padding: 4}
trainer: {max_epochs: 220}
