"""Models: check the input once, drive a solver along lambdas, and report."""
