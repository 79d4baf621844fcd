"""All that faces GPyTorch: kernels, operators, the model, fitting and prediction."""
