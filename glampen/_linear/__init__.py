"""The linear systems of Newton steps: factored, or solved by conjugate gradients."""
