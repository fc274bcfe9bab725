"""Estimating angles, forces and other continuous targets."""
