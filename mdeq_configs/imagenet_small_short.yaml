# imagenet_small with short training. It has never been trained to the end, and its optimiser's
# settings are untuned.
base: imagenet_small
solver: Anderson(max_steps=26, tol=5e-3)
backward: Phantom(steps=2, damping=1.0)
deq: {warmup_steps: 0, train_steps: [1, 4], budget_schedule: [[0.9, 1, 8]], residual_weight: 0.1}
optim:
  name: nmuon
  lr: 0.002
  momentum: 0.95
  weight_decay: 0.02
  schedule: linear
  lr_warmup_steps: 2000
  label_smoothing: 0.1
