"""Runs many seeds of the simulator, or replays one. See scripts/simulate."""

import argparse
import logging
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor

from tests.simulation.chaos import run_seed


def attempt(seed):
    logging.disable(logging.CRITICAL)
    try:
        run_seed(seed)
    except Exception:  # noqa: BLE001 - any failure is reported with its seed
        return traceback.format_exc().strip().splitlines()[-1]
    return None


def main():
    parser = argparse.ArgumentParser(prog="scripts/simulate", description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, help="processes; by default one per core")
    parser.add_argument("--replay", type=int, metavar="SEED", help="run one, with its logs")
    options = parser.parse_args()
    if options.replay is not None:
        logging.basicConfig(level=logging.INFO)
        print("passed; trace", run_seed(options.replay))
        return 0

    seeds, failures = range(options.first, options.first + options.seeds), 0
    with ProcessPoolExecutor(options.jobs) as pool:
        for seed, failure in zip(seeds, pool.map(attempt, seeds), strict=True):
            if failure:
                failures += 1
                print(f"{failure[:300]}\n    scripts/simulate --replay {seed}", flush=True)
    print(f"{len(seeds) - failures} of {len(seeds)} seeds passed")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
