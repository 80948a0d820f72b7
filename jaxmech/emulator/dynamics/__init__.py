"""Regressors that learn the simulator's dynamics, and the trends that they give."""
