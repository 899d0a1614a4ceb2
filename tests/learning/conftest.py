import os

import pytest

import rsr_pyomo as rsr
from models import two_reactions

# These models are so small that compiling them takes longer than training them.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


@pytest.fixture(scope="session")
def data():
    steps = rsr.random_steps({"c_Af": (0.5, 2.5)}, hold=10, until=300)
    run = rsr.simulate(two_reactions.build(), 299, steps=steps, times=range(300))
    return run.to_pandas("c_Af", "c_A", "c_B", "c_C")
