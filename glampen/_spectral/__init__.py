"""A quadratic penalty that is diagonal in a Kronecker basis, with the diagonal learned."""
