"""What users get: approximants, trains, cells and tables, with their methods and files."""

from jaxquark.results.piecewise import Piecewise
from jaxquark.results.result import Approximant, Result, TensorTrain, result_of

__all__ = ["Approximant", "Piecewise", "Result", "TensorTrain", "result_of"]
