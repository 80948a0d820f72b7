"""Matrix-variate distributions, each with `log_density`, `sample`, `mean` and `variance`."""

from jaxmech.distributions.conjugate import MNIG, MNIW, HyperT, ScalarHyperT
from jaxmech.distributions.inverse_wishart import InverseWishart
from jaxmech.distributions.matrix_normal import MatrixNormal

__all__ = ["MNIG", "MNIW", "HyperT", "InverseWishart", "MatrixNormal", "ScalarHyperT"]
