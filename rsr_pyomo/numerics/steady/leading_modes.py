"""The former home of `leading_modes`, which is now in `stability`."""

from rsr_pyomo.numerics.steady.stability import SLOWEST as SLOWEST
from rsr_pyomo.numerics.steady.stability import leading_modes as leading_modes
