"""Each format's sample, resaved or damaged at random: right values or an InputError."""

import gzip
import random
import re

import numpy as np
import pytest

import sistercube as sc
from sistercube.readers import understand
from sistercube.readers.formats import FORMATS
from tests.readers.formats.samples import DAYS, SAMPLES

each_sample = pytest.mark.parametrize("sample", SAMPLES, ids=lambda s: f"{s.form}: {s.name}")
#: The flows of the samples, which no header holds.
FLOWS = re.compile(r"(?<![\d.])(?:1[1-4]|9|3[1-4]|29|5[1-4]|49)[.,](?:5|25|75|125)(?!\d)")
RESAVINGS = (
    lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    lambda text: text.encode("utf-16"),
    lambda text: gzip.compress(text.encode()),
    lambda text: text.rstrip("\n").encode(),
    lambda text: (text.replace("\n", " \n") + "\n\n").encode(),
)
JUNK = [*'x-.,;:\t\n "#<>/{}[]_09', "1e999", "\0", "é", "99999999999999999999", ""]


def assert_whole(river, sample):
    assert set(river) == set(sample.values)
    assert river.get_index("time").equals(DAYS)
    for name, values in sample.values.items():
        np.testing.assert_allclose(river[name].squeeze(), values, rtol=1e-12)
    assert next(iter(river.values())).attrs.get("units") == sample.unit
    for name, values in sample.coords.items():
        assert river[name].values.tolist() == values


def test_each_format_has_a_sample():
    assert {sample.form for sample in SAMPLES} == {known.name for known in FORMATS}


@each_sample
def test_a_sample_is_named_and_read(write, sample):
    path = write(sample.text, sample.name)
    reading = understand(path, **sample.options)
    assert f"{path}: {sample.form}\n" in reading.details()
    assert_whole(reading.dataset, sample)


@each_sample
def test_resaving_changes_nothing(write, sample):
    for resave in RESAVINGS:
        assert_whole(sc.read(write(resave(sample.text), sample.name), **sample.options), sample)


def damage_a_row(text, chance):
    """Lose, repeat or spoil a line with a flow in it, or end the file there."""
    lines = text.splitlines(keepends=True)
    row = chance.choice([row for row, line in enumerate(lines) if FLOWS.search(line)])
    line, flow = lines[row], chance.choice(list(FLOWS.finditer(lines[row])))
    cut = chance.randrange(flow.start() + 1, flow.end())
    spoilt = line[:cut] + chance.choice(["x", "_", "--", "O", ".."]) + line[cut:]
    ending = chance.choice([[], [line, line], [spoilt], None])
    return "".join(lines[:row] if ending is None else lines[:row] + ending + lines[row + 1 :])


@each_sample
@pytest.mark.filterwarnings("ignore::sistercube.SistercubeWarning")
def test_damaged_rows_give_no_other_numbers(write, sample):
    chance = random.Random(sample.name)
    right = sc.read(write(sample.text, sample.name), **sample.options)
    for _ in range(8):
        text = damage_a_row(sample.text, chance)
        try:
            river = sc.read(write(text, sample.name), **sample.options)
        except sc.InputError:
            continue
        for name, array in river.items():
            expected = right[name]
            if "station" in expected.dims:
                expected = expected.sel(station=river["station"])
            expected = expected.reindex(time=river["time"])
            assert ((array == expected) | array.isnull()).all(), text


@each_sample
@pytest.mark.filterwarnings("ignore::sistercube.SistercubeWarning")
def test_damage_anywhere_gives_a_record_or_a_refusal(write, sample):
    chance = random.Random(sample.name)
    for _ in range(12):
        start = chance.randrange(len(sample.text))
        end = start + chance.choice([0, 1, 1, 3, 20, 80, len(sample.text)])
        path = write(sample.text[:start] + chance.choice(JUNK) + sample.text[end:], sample.name)
        try:
            river = sc.read(path, **sample.options)
        except sc.InputError as error:
            assert sample.name in str(error)  # noqa: PT017
        else:
            assert not any(np.isinf(array).any() for array in river.values())
