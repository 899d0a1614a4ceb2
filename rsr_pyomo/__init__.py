"""Design and control of reactor-separator-recycle plants, from one flowsheet of Pyomo Blocks.

The public names are listed in ``__init__.pyi`` and imported when first used.
"""

import lazy_loader as _lazy_loader
from pyomo.opt import SolverFactory as _SolverFactory

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


@_SolverFactory.register("rsr_ipopt", doc="IPOPT in process, on a model that is compiled once")
def _pyomo_solver(**keywords: object) -> object:
    from rsr_pyomo.numerics.nlp.pyomo_solver import InProcessIpopt

    return InProcessIpopt(**keywords)
