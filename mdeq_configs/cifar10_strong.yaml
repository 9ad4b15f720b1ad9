# Short training of a wider CIFAR-10 model, for longer.
base: cifar10_quick
model: {channels: [80], groups: 5, head_width: 160, final_channels: 320, stem_channels: 32}
deq: {budget_schedule: [[0.9, 0, 3]]}
data: {padding: 2}
optim: {lr: 0.015, momentum: 0.85, weight_decay: 0.03, lr_warmup_steps: 100}
trainer: {max_epochs: 16, check_val_every_n_epoch: 4}
