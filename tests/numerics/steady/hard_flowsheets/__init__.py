"""Three hundred seeded, hard flowsheets, each with answers that owe nothing to the toolkit.

`case(seed)` has the `kind`, the `plant` and its `references`, any of which is a right answer.
`judge(case)` solves it from cold. An answer is right if its judged outputs are within the
tolerances in `problem.py`, and its stability does not contradict one that is known.
"""

from tests.numerics.steady.hard_flowsheets.family import KINDS, SEEDS, case, kind_of
from tests.numerics.steady.hard_flowsheets.verdicts import SOLVED, judge

__all__ = ["KINDS", "SEEDS", "SOLVED", "case", "judge", "kind_of"]
