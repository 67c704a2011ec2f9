"""Kernels of the error models that learn: trees and neural networks."""
