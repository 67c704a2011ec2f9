"""GR4J's CPU time per time step on one core, beside hydrogr's (`pip install hydrogr`).

    python benchmarks/gr4j_speed.py

Both run the same 1,000 posterior parameter sets over a river's whole record and fill one array.
hydrogr is timed through its compiled function, without its pandas interface, and "the model" is
ours on the same plain arrays. sc.simulate adds checks, labels, and Dask's copy of the result.
"""

import time
from collections.abc import Callable

import numpy as np
import xarray as xr
from common import parser, rivers
from hydrogr._hydrogr import gr4j as hydrogr_gr4j

import sistercube as sc
from sistercube.hydrology import resolve_model

GR4J = resolve_model("gr4j")
ROUNDS = 3


def contenders(parameters: xr.Dataset, record: xr.Dataset) -> dict[str, Callable[[], np.ndarray]]:
    """Ways to the sisters (sister, time), the peer first."""
    sets = np.array([parameters[name] for name in GR4J.names])
    forcing = np.array([record[name] for name in GR4J.inputs])

    def model() -> np.ndarray:
        flow = np.empty((sets.shape[1], forcing.shape[1]))
        stores = np.repeat(GR4J.initial_stores(sets.max(axis=1))[:, None], len(flow), axis=1)
        GR4J.run(sets, stores, forcing.T, flow, 0)
        return flow

    def peer() -> np.ndarray:
        flow = np.empty((sets.shape[1], forcing.shape[1]))
        for sister, values in enumerate(sets.T.tolist()):
            stores = np.array([0.3 * values[0], 0.5 * values[2]])
            flow[sister] = hydrogr_gr4j(values, *forcing, stores, np.zeros(20), np.zeros(40))[-1]
        return flow

    return {
        "hydrogr": peer,
        "the model": model,
        "sc.simulate": lambda: sc.simulate("gr4j", parameters, record).data.compute(
            scheduler="sync"
        ),
    }


def main() -> None:
    options = parser(__doc__).parse_args()
    print("| River | Way | ns a step | Times as fast | Largest difference (mm) |")
    print("| --- | --- | --- | --- | --- |")
    for river in rivers(options.data, options.rivers or ["K134181001", "01608500", "11224500"]):
        ways = contenders(river.parameters("gr4j", options.cache), river.record())
        best, flows = dict.fromkeys(ways, np.inf), {}
        for _ in range(ROUNDS):
            for name, way in ways.items():
                start = time.process_time()
                flows[name] = way()
                best[name] = min(best[name], time.process_time() - start)
        for name, seconds in best.items():
            print(
                f"| {river.name} | {name} | {seconds / flows[name].size * 1e9:.1f} "
                f"| {best['hydrogr'] / seconds:.1f} "
                f"| {np.abs(flows[name] - flows['hydrogr']).max():.0e} |"
            )


if __name__ == "__main__":
    main()
