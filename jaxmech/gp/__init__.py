"""Gaussian-process interpolation over the inputs."""
