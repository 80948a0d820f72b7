"""Linear algebra, optimisation, batching and compilation, on plain arrays."""
