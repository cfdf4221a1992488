"""A user's `args`, from data as people hold it to the arrays that JAX computes with."""
