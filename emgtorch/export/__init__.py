"""Export of a fitted pipeline as a C99 library, or as an ONNX file.

`c/` holds the numerical routines as headers, and `templates/` the files that connect them. The Python
modules generate only a model's constants and the calls to those routines. `onnx/` traces the torch code
instead.
"""
