"""Monte Carlo linear algebra by Neumann-Ulam walks: any matrix in, estimates with standard errors out.

    solver = Solver(matrix)
    estimate = solver.entry(0, 0, relative_error=0.01)
    estimate.value, estimate.error

The engine knows no physics and no MPI.
"""

from mpinu.walks._estimate import Estimate
from mpinu.walks._lattices import TightBinding, WilsonDirac
from mpinu.walks._series import Series
from mpinu.walks._solver import Solver

__all__ = ["Estimate", "Series", "Solver", "TightBinding", "WilsonDirac"]
