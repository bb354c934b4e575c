"""Small-matrix formulas to cached, vectorised kernels.

A formula is ordinary Python on NumPy object arrays. Run on traced values it records straight-line
code, which is written out as LLVM vector instructions, compiled by numba's back end, and called
from numba through a function pointer. Run on floats it simply computes.
"""
