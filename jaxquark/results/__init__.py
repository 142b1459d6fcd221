"""What users get: approximants, trains, cells and tables, with their methods and files."""

from jaxquark.results.curved import OnCurves
from jaxquark.results.piecewise import Piecewise
from jaxquark.results.result import Approximant, Result, TensorTrain, result_of

__all__ = ["Approximant", "OnCurves", "Piecewise", "Result", "TensorTrain", "result_of"]
