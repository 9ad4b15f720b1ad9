# What earlier releases called cifar10_strong.
base: cifar10_quick_v1
model: {channels: [64, 128], head_channels: [16, 48], final_channels: 384, groups: 8, stem_channels: 32}
deq: {budget_schedule: [[0.9, 0, 3]]}
data: {padding: 3}
optim: {lr: 0.015, momentum: 0.85, weight_decay: 0.03, lr_warmup_steps: 100}
trainer: {max_epochs: 13, check_val_every_n_epoch: 3}
