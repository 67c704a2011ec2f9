"""Draw the README's picture, docs/bands.png."""

from pathlib import Path

import common
import matplotlib.pyplot as plt

import sistercube as sc


def main() -> None:
    """Half a year of one French river, from years that the bands never saw."""
    (river,) = common.rivers(common.parser(__doc__).parse_args().data, ["K134181001"])
    periods = {name: getattr(river, name) for name in ("calibrate", "train", "predict")}
    prediction = sc.run(river.record(), model="gr4j", error_model="blend", **periods).prediction
    figure, ax = plt.subplots(figsize=(9, 3.4), layout="constrained")
    shown = {"levels": (0.8, 0.9, 0.99), "period": "2015-12-15:2016-07-15", "log": False}
    sc.plot.hydrograph(prediction, prediction["observed"], ax=ax, **shown)
    figure.savefig(Path(__file__).resolve().parents[1] / "docs" / "bands.png", dpi=110)


if __name__ == "__main__":
    main()
