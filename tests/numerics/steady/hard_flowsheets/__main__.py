"""Run the hard flowsheets. It fails unless none is silently wrong and 98 % are solved."""

import argparse
import sys
from collections import Counter

from tests.numerics.steady.hard_flowsheets import KINDS, SEEDS, SOLVED, case, judge, kind_of
from tests.numerics.steady.hard_flowsheets.verdicts import RIGHT, VERDICTS, WRONG_SILENTLY


def seed_range(text):
    first, last = text.split(":")
    return range(int(first or SEEDS.start), int(last or SEEDS.stop))


def print_row(label, cells):
    print(f"{label:14}" + "".join(f"{cell:>18}" for cell in cells))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", choices=KINDS, help="only this kind")
    parser.add_argument(
        "--seeds", type=seed_range, default=SEEDS, metavar="A:B", help="B is left out"
    )
    parser.add_argument("--timeout", type=float, metavar="S", help="seconds allowed for each case")
    options = parser.parse_args()
    seeds = [seed for seed in options.seeds if options.kind in (None, kind_of(seed))]
    if not seeds:
        parser.error("no case is selected")
    counts = {kind: Counter() for kind in KINDS}
    for seed in seeds:
        chosen = case(seed)
        verdict, seconds, detail = judge(chosen, options.timeout)
        counts[chosen.kind][verdict] += 1
        if verdict != RIGHT:
            label = f"{seed} {chosen.kind} ({chosen.problem.variant}, flow {chosen.flow:.2g})"
            print(
                f"{label}: {verdict} in {seconds:.1f} s; {' '.join(detail.split())[:160]}",
                flush=True,
            )
    total = sum(counts.values(), Counter())
    print_row("kind", VERDICTS)
    for kind, count in (counts | {"all": total}).items():
        if count:
            print_row(kind, [count[verdict] for verdict in VERDICTS])
    solved = sum(total[verdict] for verdict in SOLVED)
    print(f"Solved {solved} of {len(seeds)} ({solved / len(seeds):.1%}).")
    return int(total[WRONG_SILENTLY] > 0 or 100 * solved < 98 * len(seeds))


if __name__ == "__main__":
    sys.exit(main())
