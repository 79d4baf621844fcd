"""Inference in O(n): discretise, filter, smooth and sample."""
