"""Tensor-product P-splines, and the choice of their bases, orders and lambdas."""
