"""Runs many seeds of the simulator, or replays one. See scripts/simulate."""

import argparse
import gc
import json
import logging
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from tests.simulation import scale
from tests.simulation.chaos import attempt, run_seed
from tests.simulation.planted import BUGS, HINTS, catch
from tests.simulation.world import simulate


def _prepare():
    logging.disable(logging.CRITICAL)
    gc.set_threshold(200_000)


def catch_planted(seeds, pool):
    """Also notes the seeds that did it, for the tests to try first."""
    caught_by = {}
    for name, found in zip(BUGS, pool.map(partial(catch, seeds=seeds), BUGS), strict=True):
        caught_by[name] = found[:1] if found else ()
        print(
            f"{name}:", f"seed {found[0]}: {found[1][:110]}" if found else "NOT CAUGHT", flush=True
        )
    HINTS.write_text(json.dumps(caught_by).replace("], ", "],\n ") + "\n")
    return not all(caught_by.values())


def main():
    parser = argparse.ArgumentParser(prog="scripts/simulate", description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, help="processes; by default one per core")
    parser.add_argument("--replay", type=int, metavar="SEED", help="run one, with its logs")
    parser.add_argument("--planted", action="store_true", help="see that planted bugs are caught")
    parser.add_argument("--scale", type=int, nargs="+", metavar="N", help="measure N replicas")
    options = parser.parse_args()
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
    with ProcessPoolExecutor(options.jobs, initializer=_prepare) as pool:
        if options.planted:
            return catch_planted(seeds, pool)
        for seed, failure in zip(seeds, pool.map(attempt, seeds), strict=True):
            if failure:
                failures += 1
                print(f"{failure[:300]}\n    scripts/simulate --replay {seed}", flush=True)
    print(f"{len(seeds) - failures} of {len(seeds)} seeds passed")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
