"""Sampling that law: the search for modes, the moves, their adaptation and the driver."""
