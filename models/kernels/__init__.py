"""Compiling kernels, and running them on vectors and threads."""
