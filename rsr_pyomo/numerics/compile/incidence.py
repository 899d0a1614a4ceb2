"""The former home of `coefficients`, which is now in `structure`."""

from rsr_pyomo.numerics.compile.structure import coefficients as coefficients
