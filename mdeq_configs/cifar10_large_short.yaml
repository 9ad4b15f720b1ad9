# cifar10_large with short training. It has never been trained to the end, and its optimiser's
# settings are untuned.
base: cifar10_large
solver: Anderson(max_steps=18, tol=5e-3)
backward: Phantom(steps=2, damping=1.0)
deq: {warmup_steps: 0, train_steps: [0, 2], budget_schedule: [[0.9, 0, 4]], residual_weight: 0.1}
optim:
  name: nmuon
  lr: 0.005
  momentum: 0.9
  weight_decay: 0.03
  schedule: linear
  lr_warmup_steps: 200
  label_smoothing: 0.1
trainer: {max_epochs: 50}
