"""The joint law of the inputs and the field data."""
