"""Is the tolerance kept, and at what cost? Runs problems with known answers over several seeds.

examples:
  python -m validation                       every study, as in `make validate`
  python -m validation ladder --seeds 6      a screen for a change to the planner: 3 CPU-minutes
  python -m validation ladder --rows snap crack --seeds 100
  python -m validation --write               puts the last whole results into the manual's tables

columns:
  RMSE        the true root-mean-square error over the one asked for
  Stated      the median of the runs' own errors over the one asked for
  Coverage    how often the run's 95% interval holds the exact answer
  Cost ratio  the cost over that in validation/costs.json for the same seeds, as geometric means
  Overshoot   the rows whose RMSE is at most 0.3

A row that fails a check is in bold, and the exit code is 1. docs/validation.md has the checks.
"""

import argparse
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from pathlib import Path

from mlqmc_cli.core.environment import cores_allowed
from validation import checks, tables
from validation.rows import Outcome, Result, measure
from validation.studies import STUDIES

# The results of each study's last whole run, for --write and --record.
SAVED = Path(__file__).resolve().parents[1] / "build" / "validation"


def parse(arguments):
    listed = (f"  {name:11} {each.about}; {each.seeds} seeds" for name, each in STUDIES.items())
    parser = argparse.ArgumentParser(
        prog="python -m validation",
        description=__doc__,
        epilog="\n".join(["studies:", *listed]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help="by default, all")
    add("--rows", nargs="+", metavar="TEXT", help="only the rows whose names contain one of these")
    add("--seeds", type=int, help="for each row, in place of its study's number")
    add("--workers", type=int, default=cores_allowed(), help="processes; by default, one a core")
    add("--write", action="store_true", help="run nothing; put the saved results into the manual")
    add("--record", action="store_true", help="run nothing; make the saved costs the recorded ones")
    options = parser.parse_args(arguments)
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"there is no study {min(unknown)}; choose from {', '.join(STUDIES)}")
    if options.workers < 1 or (options.seeds is not None and options.seeds < 1):
        parser.error("--seeds and --workers must be at least 1")
    options.studies = options.studies or list(STUDIES)
    return options


def save(name, results):
    SAVED.mkdir(parents=True, exist_ok=True)
    kept = {each.row.name: [[*map(asdict, each.outcomes)], each.cpu_seconds] for each in results}
    (SAVED / f"{name}.json").write_text(json.dumps(kept))


def saved(name):
    path, rows = SAVED / f"{name}.json", STUDIES[name].rows()
    kept = json.loads(path.read_text()) if path.exists() else {}
    if list(kept) != [row.name for row in rows]:
        sys.exit(f"The study {name} has no saved results. Run `python -m validation {name}` first.")
    return [
        Result(row, [Outcome(**each) for each in outcomes], cpu_seconds)
        for row, (outcomes, cpu_seconds) in zip(rows, kept.values(), strict=True)
    ]


def run_study(name, options, pool, recorded):
    """Prints each row as it ends."""
    study, texts = STUDIES[name], options.rows or [""]
    seeds = options.seeds or study.seeds
    rows = [row for row in study.rows() if any(text in row.name for text in texts)]
    if rows:
        print(f"\n{name}: {study.about}; {seeds} seeds\n\n{tables.header(tables.ROW_TITLES)}")
    jobs = [pool.submit(measure, r, r.seeds(seeds), checks.cost_cap(r, recorded)) for r in rows]
    results = []
    for row, job in zip(rows, jobs, strict=True):
        if error := job.exception():
            error.add_note(f"in the row '{row.name}'")
        results.append(job.result())
        print(tables.row_line(results[-1], recorded), flush=True)
    if not options.rows and seeds >= study.seeds:
        save(name, results)
    return results


def report(by_study, recorded):
    """Prints the summary and what fails, and says whether anything does."""
    faults = {
        result.row.name: checks.faults_of_row(result, recorded)
        for results in by_study.values()
        for result in results
    }
    for name, results in tables.pools(by_study).items():
        faults[name] = checks.faults_of_pool(results, recorded)
    failed = [f"FAILED {name}: {'; '.join(own)}" for name, own in faults.items() if own]
    print(f"\n{tables.summary(by_study, recorded)}\n")
    print("\n".join(failed) or "Every check is met.")
    return bool(failed)


def main(arguments=None):
    options = parse(arguments)
    if options.record:
        checks.record_costs(result for name in options.studies for result in saved(name))
    recorded = checks.recorded_costs()
    if options.write:
        tables.write_manual({name: saved(name) for name in STUDIES}, recorded)
    if options.record or options.write:
        return 0
    pool = ProcessPoolExecutor(options.workers)
    try:
        by_study = {name: run_study(name, options, pool, recorded) for name in options.studies}
    finally:
        pool.shutdown(cancel_futures=True)
    if not any(by_study.values()):
        sys.exit(f"No row's name contains {' or '.join(options.rows)}.")
    return int(report({name: found for name, found in by_study.items() if found}, recorded))


if __name__ == "__main__":
    sys.exit(main())
