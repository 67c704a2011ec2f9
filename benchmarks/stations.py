"""The forty rivers from rain to report: time, memory, and the share outside the kernels.

    python benchmarks/stations.py --released OTHER_ENVIRONMENT/bin/python

With ``--released``, that Python's sistercube does the same job in turns with this one.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import xarray as xr
from processes import ONE_CORE, SISTERCUBE, measure, middle

# Runs a command with a stopwatch around every call from Python into a compiled kernel.
IN_KERNELS = """
import sys, time
inside = 0.0
from numba.core.registry import CPUDispatcher
def timed(call):
    def with_stopwatch(*args, **keywords):
        global inside
        before = time.process_time()
        result = call(*args, **keywords)
        inside += time.process_time() - before
        return result
    return with_stopwatch
def entry_point(dispatcher, signature, compile=CPUDispatcher.compile):
    # The runoff models are called through what this returns, and not through their dispatcher.
    ours = sys._getframe(1).f_globals["__name__"].startswith("sistercube")
    return (timed if ours else lambda call: call)(compile(dispatcher, signature))
CPUDispatcher.__call__, CPUDispatcher.compile = timed(CPUDispatcher.__call__), entry_point
from sistercube.cli import main
assert main(sys.argv[1:]) == 0
print(inside, time.process_time())
"""


def arguments(files: list[Path], table: Path, out: Path) -> list[str]:
    """One study's command line."""
    flags = ["--model", common.DEFAULT_MODEL, "--stations", table, "--out", out, "--overwrite"]
    return [str(word) for word in ("run", *files, *flags)]


def outside_kernels(study: list[str]) -> str:
    """The share of a study's processor time that lies outside the kernels, start-up included."""
    line = [sys.executable, "-c", IN_KERNELS, *study]
    done = subprocess.run(line, capture_output=True, env=os.environ | ONE_CORE, check=True)
    inside, total = map(float, done.stdout.split()[-2:])
    return f"{total:7.1f} s of processor time, {1 - inside / total:.0%} outside the kernels"


def quality(out: Path) -> str:
    """What must not have been traded for speed."""
    scores = xr.load_dataset(out / "scores.nc").sel(level=0.9)
    r_hat = xr.load_dataset(out / "parameters.nc")["r_hat"]
    return (
        f"mean interval score {float(scores['interval_score'].mean()):.4f}, coverage "
        f"{float(scores['coverage'].mean()):.3f}, largest R-hat {float(r_hat.max()):.3f}"
    )


def main() -> None:
    """Print each measurement as it is made."""
    parser = common.parser(__doc__)
    parser.add_argument("--released", metavar="PYTHON", help="a Python with an earlier sistercube")
    parser.add_argument("--turns", type=int, default=1, help="runs of each, for the median")
    options = parser.parse_args()
    files = [river.path.resolve() for river in common.rivers(options.data, options.rivers)]
    table = options.data.resolve() / "rivers.csv"
    # With -P, neither takes its package from the working folder.
    commands = {"this": SISTERCUBE}
    if options.released:
        commands["released"] = (options.released, "-P", "-m", "sistercube")

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        studies = {who: arguments(files, table, folder / who) for who in commands}
        for who, command in commands.items():  # This compiles the kernels.
            measure([*command, *arguments(files[:2], table, folder / who)])
        turns = [
            [measure([*command, *studies[who]]) for who, command in commands.items()]
            for _ in range(options.turns)
        ]
        costs = dict(zip(commands, map(middle, zip(*turns, strict=True)), strict=True))
        for who, cost in costs.items():
            ratio = cost.seconds / costs["this"].seconds
            print(f"{who:9}threads     {cost}  × {ratio:.2f}  {quality(folder / who)}", flush=True)
        print(f"this     --workers 2 {measure([*SISTERCUBE, *studies['this'], '--workers', 2])}")
        print(f"this     one thread  {outside_kernels(studies['this'])}")


if __name__ == "__main__":
    main()
