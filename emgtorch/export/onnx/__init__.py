"""Export of a fitted pipeline as an ONNX file: its graph, its metadata, and its check against torch."""
