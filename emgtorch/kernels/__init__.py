"""Fused loops behind `emgtorch.functional`. Each is tested against its torch twin."""
