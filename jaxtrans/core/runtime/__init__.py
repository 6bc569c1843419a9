"""Devices, compiled kernels, threads and progress."""
