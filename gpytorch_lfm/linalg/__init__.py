"""Matrix functions and equations, as differentiable functions of float64 tensors."""
