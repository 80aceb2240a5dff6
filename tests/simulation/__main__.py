"""Runs many seeds of the simulator, or replays one. See scripts/simulate."""

import argparse
import gc
import logging
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from tests.simulation import scale
from tests.simulation.chaos import run_seed
from tests.simulation.planted import BUGS, planted
from tests.simulation.world import simulate


def attempt(seed):
    logging.disable(logging.CRITICAL)
    gc.set_threshold(200_000)
    try:
        run_seed(seed)
    except Exception:  # noqa: BLE001 - any failure is reported with its seed
        return traceback.format_exc().strip().splitlines()[-1]
    return None


def catch_planted(seeds):
    missed = 0
    for name in BUGS:
        with planted(name):
            caught = next((f"seed {n}: {why[:110]}" for n in seeds if (why := attempt(n))), None)
        missed += not caught
        print(f"{name}: {caught or 'NOT CAUGHT'}", flush=True)
    return bool(missed)


def main():
    parser = argparse.ArgumentParser(prog="scripts/simulate", description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, help="processes; by default one per core")
    parser.add_argument("--replay", type=int, metavar="SEED", help="run one, with its logs")
    parser.add_argument("--planted", action="store_true", help="see that planted bugs are caught")
    parser.add_argument("--scale", type=int, nargs="+", metavar="N", help="measure N replicas")
    options = parser.parse_args()
    if options.planted:
        return catch_planted(range(options.first, options.first + options.seeds))
    if options.scale:
        print("| Replicas | Idle, to each | Idle, hellos a second | Per op, to each |")
        print("|---|---|---|---|")
        for size in options.scale:
            print(simulate(partial(scale.measure, size=size)), flush=True)
        return 0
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
