"""What users get: approximants, trains and cells, with their calculus, tables and files."""

from jaxquark.results.approximant import Approximant
from jaxquark.results.piecewise import Piecewise
from jaxquark.results.train import TensorTrain, result_of

__all__ = ["Approximant", "Piecewise", "TensorTrain", "result_of"]
