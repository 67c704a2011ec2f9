"""One table, written in random mixtures of forms, always reads back the same."""

import gzip

import numpy as np
import pandas as pd
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import sistercube as sc

NAMES = {
    "observed": ["observed", "Q", "Qobs", "discharge"],
    "precipitation": ["precipitation", "P", "prcp"],
    "temperature": ["temperature", "tmean"],
    "run_1": ["run_1"],
    "run_2": ["run_2"],
}
UNITS = {"precipitation": "mm/d", "temperature": "°C"}
ONE_COLUMN = ["%F", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%Y%m%d", "%FT06:00:00+01:00"]

forms = st.fixed_dictionaries(
    {
        "length": st.sampled_from([9, 40]),
        "separator": st.sampled_from([",", ";", "\t", " ", ", "]),
        "decimal": st.sampled_from(".,"),
        "dates": st.sampled_from([*ONE_COLUMN, "serial", "parts"]),
        "names": st.fixed_dictionaries(
            {role: st.sampled_from(names) for role, names in NAMES.items()}
        ),
        "units": st.sampled_from(["{}[{}]", "{}({})", "row"]),
        "case": st.sampled_from([str, str.upper, str.lower]),
        "missing": st.sampled_from(["", "NA", "NaN", "-999", "-9999"]),
        "above": st.sampled_from(
            ["", "River Exe at Thorverton\n\n", "# made 2021-03-04\n# by hand\n"]
        ),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "extras": st.sets(
            st.sampled_from(
                [
                    "thousands",
                    "quotes",
                    "trailing",
                    "blank",
                    "gzip",
                    "flag",
                    "backwards",
                    "absent",
                    "reversed",
                ]
            )
        ),
    }
)


def truth(length):
    rng = np.random.default_rng(length)
    flow = rng.gamma(2, 600, length)
    columns = [flow, rng.exponential(3, length), rng.normal(0, 8, length), flow * 1.1, flow * 0.9]
    frame = pd.DataFrame(
        dict(zip(NAMES, columns, strict=True)), pd.date_range("2000-02-01", periods=length)
    )
    frame.iloc[3], frame.iloc[5, 0] = np.nan, np.nan
    return frame.round(2)


def number(value, form):
    if np.isnan(value):
        return form["missing"] or ("NA" if form["separator"] == " " else "")
    text = f"{value:,.2f}" if "thousands" in form["extras"] else f"{value:.2f}"
    return text.translate(str.maketrans(".,", ",.")) if form["decimal"] == "," else text


def date_cells(day, form):
    if form["dates"] == "parts":
        return [str(day.year), str(day.month), str(day.day)]
    serial = (day - pd.Timestamp("1899-12-30")).days
    return [str(serial) if form["dates"] == "serial" else day.strftime(form["dates"])]


def written(frame, form):
    extras, separator = form["extras"], form["separator"]
    timing = ["year", "month", "day"] if form["dates"] == "parts" else ["date"]
    names, units = (
        [form["names"][role] for role in NAMES],
        [UNITS.get(role, "m³/s") for role in NAMES],
    )
    if form["units"] == "row":
        header = [timing + names, ["-"] * len(timing) + units]
    else:
        header = [timing + list(map(form["units"].format, names, units))]
    frame = frame.dropna(how="all") if "absent" in extras else frame
    rows = [date_cells(day, form) + [number(v, form) for v in row] for day, row in frame.iterrows()]
    rows = [[form["case"](c) for c in row] for row in header] + (
        rows[::-1] if "backwards" in extras else rows
    )
    lines = []
    for index, row in enumerate(rows):
        row = [*row, "flag" if index == 0 else "A"] if "flag" in extras else row
        row = row[::-1] if "reversed" in extras else row
        row = [f'"{c}"' if "quotes" in extras or separator[0] in c else c for c in row]
        lines.append(separator.join(row) + separator * ("trailing" in extras))
    if "blank" in extras:
        lines.insert(4, "")
    data = (
        (form["above"] + "\n".join(lines)).replace("\n", form["newline"]).encode(form["encoding"])
    )
    return gzip.compress(data) if "gzip" in extras else data


@settings(max_examples=150, phases=[Phase.generate])
@given(forms)
def test_any_mixture_gives_the_same_dataset_or_names_the_ambiguity(tmp_path_factory, form):
    frame = truth(form["length"])
    path = tmp_path_factory.getbasetemp() / "mixture.csv"
    path.write_bytes(written(frame, form))
    options = {}
    if form["length"] <= 12 and form["dates"] in ONE_COLUMN[1:4]:
        with np.testing.assert_raises_regex(sc.InputError, "ambiguous; add --date-format"):
            sc.read(path)
        options["date_format"] = form["dates"]
    river = sc.read(path, **options)

    expected = xr.Dataset.from_dataframe(frame.rename_axis("time"))
    sisters = expected[["run_1", "run_2"]].to_dataarray("sister")
    expected = expected.drop_vars(["run_1", "run_2"]).assign(sister_prediction=sisters)
    river["sister"] = river["sister"].str.lower()
    xr.testing.assert_equal(river.sortby("sister"), expected)
    assert [array.attrs["units"] for array in river.values()] == [
        "m3 s-1",
        "m3 s-1",
        "mm d-1",
        "degC",
    ]
