"""The experiments of the paper on which this package rests, behind the commands compare and reproduce.

The paper is Wang and Navasca, "Low-rank Approximation of Tensors via Sparse Optimization". Its solvers are in
``tensor/``, and docs/paper.md has our results.
"""
