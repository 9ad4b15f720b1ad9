# The block applied once. The other two configs build on this one. All three take as long.
model: {class_path: examples.mazes.model.Stack, init_args: {depth: 1, noise: 0}}
task: {class_path: examples.mazes.model.FindPath}
data: {class_path: examples.mazes.data.Mazes, batch_size: 32}
optim: {name: muon, lr: 0.01, lr_warmup_steps: 50, weight_decay: 0.01, schedule: linear}
trainer: {max_steps: 3000, precision: 32-true, gradient_clip_val: 1, log_every_n_steps: 100}
