"""A loss, a penalty and a solver, along lambdas."""
