"""The translation of traced JAX code into graphs."""
