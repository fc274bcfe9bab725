"""Triton kernels.

They use the symbols and steps of their twins in `cpu`, where the mathematics is explained.
"""
