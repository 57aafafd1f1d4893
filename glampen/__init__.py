from glampen._base import ConvergenceWarning, GlampenWarning
from glampen._designs.basis import Basis, fourier_basis, indicator_basis, polynomial_basis
from glampen._designs.binning import bin_points
from glampen._designs.bspline import bspline_basis
from glampen._designs.design import Design, Term
from glampen._families.family import *
from glampen._models.fitting import fit, fit_path
from glampen._penalties.penalty import *
from glampen._penalties.maps import Differences, Graph, Pairs
from glampen._solvers.gdpg import GDPG
from glampen._solvers.pirls import PIRLS
from glampen._models.smoothing import smooth
from glampen._models.validation import cross_validate
from glampen import datasets
