# The ImageNet table of the SHINE paper (Ramzi et al., 2022).
config: imagenet_small
seeds: [0, 1, 2]
methods:
  exact: -b Implicit
  jacobian-free: -b JacobianFree
  shine: -b 'SHINE(fallback=1.8)'
  shine-refine: -b 'SHINE(fallback=1.8, refine=5)'
  jacobian-free-refine: -b 'JacobianFree(refine=5)'
