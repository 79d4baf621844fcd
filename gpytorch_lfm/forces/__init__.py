"""Forces: GPyTorch kernels as stochastic differential equations, joined to a system."""
