import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

from sistercube.cube.rereading import reread

VALUES = np.arange(48.0).reshape(6, 8)


class Source:
    """Stands for a file, and notes each read."""

    shape, dtype, ndim = VALUES.shape, VALUES.dtype, 2

    def __init__(self):
        self.log = []

    def __getitem__(self, where):
        self.log.append("read")
        return VALUES[where]


@pytest.mark.parametrize(
    "change", [lambda x: x, lambda x: x[:, 1:6].T, lambda x: da.stack([x[1:], 2 * x[:-1]])]
)
def test_every_block_is_read_again_and_only_afterwards(change):
    source = Source()
    array = change(da.from_array(source, (2, -1), name=False, meta=VALUES))
    total = array.sum().map_blocks(lambda x: source.log.append("total") or x, meta=np.array(0.0))
    found = (reread(array, [total]) / total).compute(scheduler="synchronous")
    expected = np.asarray(change(VALUES))
    np.testing.assert_allclose(found, expected / expected.sum())
    assert source.log == [*["read"] * 3, "total", *["read"] * 3]


@pytest.mark.parametrize("fuse", [None, False])
def test_files_and_arrays_in_memory_keep_their_values(tmp_path, fuse):
    xr.DataArray(VALUES).to_netcdf(tmp_path / "a.nc")
    with xr.open_dataarray(tmp_path / "a.nc", chunks=2) as file:
        for array in (file.data, file.data.persist(), da.from_array(VALUES, 3)):
            with dask.config.set({"optimization.fuse.active": fuse}):
                np.testing.assert_array_equal(reread(array[1:], [array.max()]), VALUES[1:])
