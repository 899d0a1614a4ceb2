"""Tennessee Eastman: from Stage 1 to NMPC."""

from studies.harness import Report
from studies.tennessee_eastman import dynamics, economics, notes, predictive, stage1, stage2


def run(report: Report) -> None:
    report.text(
        "The thesis's industrial case: eight components, a gas recycle, and unstable without "
        "control. This is its simplified plant of 30 states, not Downs and Vogel's simulator. The "
        "thesis's own result tables do not satisfy its equations, so the strict tests are against "
        "independently calculated check values; the tables are shown with their deviations."
    )
    for part in (stage1, stage2, dynamics, economics, predictive, notes):
        part.run(report)
