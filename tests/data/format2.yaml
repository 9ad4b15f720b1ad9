seed: 0
solver: Broyden(max_steps=4, tol=0.1, atol=0.0, keep_best=True, memory=64, line_search=False)
backward: Phantom(steps=2, damping=1.0)
model:
  channels: [4, 4]
  expansion: 2
  head_channels: [2, 2]
  final_channels: 8
  groups: 2
  downsamples: 1
  dropout: 0.0
  block_affine: true
  fuse_affine: true
  post_affine: true
  warm_start: false
  channels_last: true
  learned_start: false
  stem_channels: null
  stem_pool: false
  mask_channels: 6
  mask_kernel: 1
  mask_upscale: 2
deq:
  warmup_steps: 0
  warmup_share: 1.0
  warmup_depth: 2
  backward_steps: 20
  eval_steps: null
  jitter: 0
  jacobian_weight: 0.0
  jacobian_frequency: 1.0
  correction: []
  correction_decay: 0.8
  spectral_bound: null
  compile: false
  train_steps: [0, 2]
  budget_schedule: []
  residual_weight: 0.1
  start_weight: 1.0
data:
  name: digits
  root: scenes
  num_classes: 3
  image_size: 8
  crop_ratio: 1.0
  mean: [0.5, 0.5, 0.5]
  std: [0.25, 0.25, 0.25]
  batch_size: 8
  device_batch_size: null
  augment: resized_crop
  padding: 1
  randaugment: null
  mixup: 0.0
  cutmix: 0.0
  workers: 0
  max_unreadable: 100
  train_split: null
  val_split: null
  val_share: 0.1
  split_seed: 0
  image_column: null
  label_column: null
  cache: null
  labels: masks
  ignore_label: 255
  scale_range: [0.5, 2.0]
  color_jitter: 0.0
optim:
  name: adam
  lr: 0.02
  min_lr: 1.0e-06
  lr_warmup_steps: 0
  weight_decay: 0.0
  momentum: 0.9
  label_smoothing: 0.0
  ema_decay: null
  freeze_batchnorm: false
  schedule: cosine
  class_weights: null
  class_balance: 0.5
trainer:
  max_epochs: 2
  max_steps: null
  accelerator: cpu
  devices: null
  num_nodes: null
  precision: 32-true
  sync_batchnorm: false
  accumulate_grad_batches: null
  gradient_clip_val: null
  limit_train_batches: 4
  limit_val_batches: null
  check_val_every_n_epoch: 1
  log_every_n_steps: 1
  enable_progress_bar: false
  deterministic: false
  logger: []
  callbacks: []
run:
  root: runs
  name: old
  finetune: null
  checkpoint_minutes: 15.0
  max_minutes: null
  max_bad_steps: 5
  wandb: null
  mlflow: null
task:
  class_path: null
  init_args: {}
