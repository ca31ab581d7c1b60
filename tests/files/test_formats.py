"""Files that are not text, open files and tables."""

import gzip
import io
import pickle
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch

from tests.files.test_layouts import DAYS, LONG, NAMES, TABLE, VALUES, same
from torchgl.data import read_series

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MIXED = TABLE.astype({"south": "float32"}).assign(south=lambda t: t.south.round())


def read(source, **options):
    return read_series(source, dtype=torch.float64, **options)


WRITERS = {
    "parquet": lambda table, path: table.to_parquet(path),
    "xlsx": lambda table, path: table.to_excel(path, startrow=2),
    "h5": lambda table, path: table.to_hdf(path, key="df"),
    "table.h5": lambda table, path: table.to_hdf(
        path, key="a/b", format="table", data_columns=["west"]
    ),
}


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("kind", WRITERS)
def test_tables_as_pandas_writes_them(tmp_path, kind, zone):
    table = MIXED.tz_localize(None if kind == "xlsx" else zone)
    WRITERS[kind](table, path := tmp_path / f"in.{kind}")
    same(series := read(path.rename(tmp_path / "no suffix")), MIXED)
    assert list(series.times) == list(table.index)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_that_is_cut_short_is_named(tmp_path, kind):
    WRITERS[kind](TABLE, path := tmp_path / f"in.{kind}")
    with pytest.raises(ValueError, match=r"(?i)damaged|corrupted"):
        read(io.BytesIO(path.read_bytes()[:900]))


def test_arrays(tmp_path):
    cube, numbers = np.stack([VALUES, -VALUES], -1), ["0", "1", "2"]
    np.save(tmp_path / "a.npy", VALUES.T)
    np.savez(tmp_path / "a.npz", data=cube, ids=np.arange(3))
    scipy.io.savemat(tmp_path / "a.mat", {"speed": VALUES, "rate": 5, "note": "text"})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["group/speed"] = VALUES
    same(read(tmp_path / "a.npy", transpose=True, exclude=1), VALUES[:, [0, 2]], ["0", "2"])
    same(read(tmp_path / "a.npz"), cube, numbers)
    same(read(tmp_path / "a.mat"), VALUES, numbers)
    same(
        read(tmp_path / "a.h5", missing=VALUES[0, 0]),
        np.where(VALUES[0, 0] == VALUES, np.nan, VALUES),
        numbers,
    )


@pytest.mark.parametrize("kind", ["xlsx", "h5", "npz", "mat", "zip"])
def test_key_picks_one_of_several(tmp_path, kind):
    path, parts = tmp_path / f"in.{kind}", {"one": TABLE, "two": 2 * TABLE}
    arrays = {name: table.to_numpy() for name, table in parts.items()}
    if kind in ("npz", "mat"):
        np.savez(path, **arrays) if kind == "npz" else scipy.io.savemat(path, arrays)
    else:
        with {"xlsx": pd.ExcelWriter, "h5": pd.HDFStore, "zip": lambda p: zipfile.ZipFile(p, "w")}[
            kind
        ](path) as file:
            for name, table in parts.items():
                if kind == "zip":
                    file.writestr(name, table.to_csv())
                else:
                    table.to_excel(file, sheet_name=name) if kind == "xlsx" else file.put(
                        name, table
                    )
    with pytest.raises(ValueError, match=r"several; pass key= one of \['one', 'two'\]"):
        read(path)
    np.testing.assert_allclose(read(path, key="two").values, 2 * VALUES)
    np.testing.assert_allclose(read(path, key=0).values, VALUES)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    TABLE.to_hdf(tmp_path / "a.h5", key="df")
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["df/axis1"].attrs["freq"] = np.bytes_(pickle.dumps(Trap(), 0))
    same(read(tmp_path / "a.h5"))
    np.save(tmp_path / "a.npy", np.array([[Trap()]]))
    np.savez(tmp_path / "a.npz", data=np.array([[Trap()]]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match="pickled objects"):
            read(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_a_missing_library_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        read(io.BytesIO(b"\x89HDF\r\n\x1a\n"))


def test_open_files_are_read_from_where_they_stand_and_left_open(tmp_path):
    (path := tmp_path / "in.csv").write_text("junk\n" + TABLE.to_csv(), "utf-16")
    with path.open(encoding="utf-16") as file:
        file.readline()
        same(read(file, encoding="utf-16"))
        assert not file.closed
    same(read(io.StringIO(TABLE.to_csv())))
    same(read(io.BytesIO(gzip.compress(TABLE.to_csv().encode()))))


def test_data_frames():
    before = TABLE.copy()
    texts = TABLE.astype({"west": str}).reset_index().astype({"day": str})
    for table in (
        TABLE,
        TABLE.reset_index(),
        TABLE.to_period(),
        TABLE.T,
        TABLE.convert_dtypes(),
        texts,
    ):
        same(series := read(table))
        assert list(series.times) == list(DAYS)
        series.values.zero_()
    pd.testing.assert_frame_equal(TABLE, before)
    same(read(LONG.set_index(["day", "site"]), node="site", value="level"))
    same(read(TABLE, columns=0), VALUES[:, :1], NAMES[:1])
    assert read(pd.concat({"flow": TABLE}, axis=1)).names[0] == "flow north"
    with pytest.raises(ValueError, match="column west, got 'inf'"):
        read(TABLE.assign(west=[np.inf, *VALUES[1:, 2]]))
    with pytest.raises(TypeError, match="a path, an open file or a DataFrame"):
        read([[1, 2]])
