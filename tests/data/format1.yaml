seed: 0
solver: Broyden(max_steps=6, tol=0, atol=0.0, keep_best=True, memory=64, line_search=False)
backward: SHINE(fallback=1.8, refine=0)
model:
  channels: [4, 4]
  expansion: 2
  head_channels: [2, 2]
  final_channels: 16
  groups: 2
  downsamples: 0
  dropout: 0.0
  block_affine: true
  fuse_affine: true
  post_affine: true
  warm_start: false
deq:
  warmup_steps: 8
  warmup_share: 0.2
  warmup_depth: 4
  backward_steps: 10
  eval_steps: null
  jitter: 0
  jacobian_weight: 0.0
  jacobian_frequency: 1.0
  correction: []
  correction_decay: 0.8
  spectral_bound: null
  compile: false
data:
  name: digits
  root: null
  num_classes: 10
  image_size: 8
  crop_ratio: 1.0
  mean: [0.5]
  std: [0.25]
  batch_size: 64
  device_batch_size: null
  augment: none
  padding: 4
  randaugment: null
  mixup: 0.0
  cutmix: 0.0
  workers: null
  max_unreadable: 100
optim:
  name: adam
  lr: 0.02
  min_lr: 1.0e-06
  lr_warmup_steps: 0
  weight_decay: 0.0
  momentum: 0.9
  label_smoothing: 0.0
  ema_decay: 0.9
  freeze_batchnorm: false
trainer:
  max_epochs: 2
  max_steps: null
  accelerator: auto
  devices: null
  num_nodes: null
  precision: 32-true
  sync_batchnorm: false
  accumulate_grad_batches: null
  gradient_clip_val: null
  limit_train_batches: null
  limit_val_batches: null
  check_val_every_n_epoch: 1
  log_every_n_steps: 20
  enable_progress_bar: false
  deterministic: false
run:
  root: runs
  name: old
  finetune: null
  checkpoint_minutes: 15.0
  max_minutes: null
  max_bad_steps: 5
