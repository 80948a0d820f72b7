"""Models of the mean that run free from the inputs, and their stack."""
