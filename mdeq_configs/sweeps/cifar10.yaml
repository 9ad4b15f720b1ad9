# The CIFAR-10 table of the SHINE paper (Ramzi et al., 2022), which uses no fallback there.
config: cifar10_large
seeds: [0, 1, 2]
methods:
  exact: -b Implicit
  jacobian-free: -b JacobianFree
  shine: -b SHINE
  shine-refine: -b 'SHINE(refine=5)'
  jacobian-free-refine: -b 'JacobianFree(refine=5)'
  adjoint-broyden: -s AdjointBroyden -b SHINE
  opa: -s 'AdjointBroyden(opa_every=5)' -b SHINE
