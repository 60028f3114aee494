import gzip
import struct
import sys
import zlib

import h5py
import numpy as np
import pandas as pd
import pytest
from pairs_cases import evolving, read_back
from scipy.io import savemat

from kpde.errors import InputError
from kpde.pairs import limits, load_pairs, make_pairs

xr = pytest.importorskip("xarray")

T, X = np.arange(8) / 2, np.array([0, 0.5, 1.5])
SHEET = np.outer(1 + X, np.cos(T)).round(3)
U = SHEET[0]
ODE, FIELD = evolving("t"), evolving("xt")
FRAME = pd.DataFrame({"t": T, "u": U})


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[name] = array


WRITERS = {
    "a.xlsx": lambda path, frame: frame.to_excel(path, startrow=2, startcol=1, index=False),
    "b.xls": lambda path, frame: frame.to_csv(path, sep="\t"),
    "a.parquet": lambda path, frame: frame.set_index("t").to_parquet(path),
    "a.csv.gz": lambda path, frame: frame.to_csv(path),
    "a.csv.zip": lambda path, frame: frame.to_csv(path),
    "a.lvm": lambda path, frame: frame.to_csv(path, sep="\t", decimal=","),
    "a.npy": lambda path, frame: np.save(path, frame.to_numpy()),
    "b.npy": lambda path, frame: np.save(path, frame.to_records()),
    "a.h5": lambda path, frame: write_hdf5(path, **{"grid/t": frame.t, "fields/u": frame.u}),
    "b.h5": lambda path, frame: write_hdf5(path, log=frame.to_records()),
    "a.nc": lambda path, frame: frame.set_index("t").to_xarray().to_netcdf(path, engine="scipy"),
    "b.nc": lambda path, frame: frame.to_xarray().to_netcdf(path, engine="h5netcdf"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_record_and_has_limits(tmp_path, monkeypatch, name):
    path = tmp_path / name
    WRITERS[name](path, FRAME)
    read_back(load_pairs(path, ODE, decimal="comma" if name == "a.lvm" else None), U, T)
    monkeypatch.setattr(limits, "ARRAY_VALUES", 7)
    monkeypatch.setattr(limits, "TEXT_CELLS", 7)
    with pytest.raises(InputError, match="exceed the limit"):
        load_pairs(path, ODE)


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("b.xls", "a.lvm")])
def test_a_truncated_file_is_refused(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, FRAME)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=f"{name}: the file is damaged"):
        load_pairs(path, ODE)


def test_the_limit_holds_for_what_a_file_unpacks_to(tmp_path, monkeypatch):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"t,u\n" + b"0,1\n" * 1000))
    monkeypatch.setattr(limits, "TEXT_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more"):
        load_pairs(tmp_path / "a.csv.gz", ODE)


def test_a_missing_library_gets_a_hint_and_pickles_are_refused(tmp_path, monkeypatch):
    FRAME.to_excel(tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="pip install openpyxl"):
        load_pairs(tmp_path / "a.xlsx", ODE)
    FRAME.to_pickle(tmp_path / "a.pkl")
    np.save(tmp_path / "a.npy", {"t": T, "u": U})
    for name in ("a.pkl", "a.npy"):
        with pytest.raises(InputError, match="could run code"):
            load_pairs(tmp_path / name, ODE)


def test_sheets_with_one_header_are_runs(tmp_path):
    days = pd.date_range("2024-01-29", periods=8)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Setting": ["gain"], "Value": [2]}).to_excel(book, sheet_name="About")
        for name, u in zip("abc", SHEET):
            pd.DataFrame({"Date": days, "u": u}).to_excel(book, sheet_name=name)
    read_back(load_pairs(tmp_path / "a.xlsx", ODE), SHEET, 2 * T)
    read_back(load_pairs(tmp_path / "a.xlsx", ODE, sheet="b"), SHEET[1], 2 * T)
    with pytest.raises(InputError, match="Choose from: About, a"):
        load_pairs(tmp_path / "a.xlsx", ODE, sheet="d")


def test_frames_in_long_and_in_pivoted_form():
    long = xr.DataArray(SHEET, {"x": X, "t": T}, name="u").to_dataframe()
    wide = long.reset_index().pivot(index="t", columns="x", values="u")
    for frame in (long, long.u, long.unstack(), wide, wide.T, long.astype("Float64")):
        read_back(load_pairs(frame, FIELD), SHEET, X, T)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_named_dimensions_settle_a_cube_and_fill_values_are_missing(tmp_path, engine):
    cube = np.arange(27.0).reshape(3, 3, 3)
    cube[0, 1, 2] = np.nan
    coordinates = {"member": list("abc"), "x": X, "time": pd.date_range("2024-01-29", periods=3)}
    data = xr.DataArray(cube, coordinates, name="u").transpose("time", "member", "x").to_dataset()
    packing = {"u": {"dtype": "int16", "_FillValue": -999, "scale_factor": 0.5}}
    data.to_netcdf(tmp_path / "a.nc", engine=engine, encoding=packing)
    for source in (data, data.u, tmp_path / "a.nc"):
        read_back(load_pairs(source, FIELD), cube, X, [0, 1, 2])


def test_netcdf_never_follows_a_link(tmp_path):
    write_hdf5(tmp_path / "other.h5", u=U)
    write_hdf5(tmp_path / "a.nc", t=T, u=h5py.ExternalLink(str(tmp_path / "other.h5"), "u"))
    with pytest.raises(InputError, match="'u' is a link"):
        load_pairs(tmp_path / "a.nc", ODE)


def cells(*arrays):
    column = np.empty((len(arrays), 1), object)
    for at, array in enumerate(arrays):
        column[at, 0] = array
    return column


def test_cells_structs_and_groups_are_runs_of_any_length(tmp_path):
    times, values = [T, T[:5]], [np.array([U, -U]), np.array([U[:5], 2 * U[:5]])]
    savemat(tmp_path / "cells.mat", {"Time": cells(*times), "Y": cells(*values)})
    savemat(tmp_path / "structs.mat", {"runs": cells(*({"t": t, "Y": y} for t, y in zip(times, values)))})
    write_hdf5(
        tmp_path / "groups.h5",
        **{f"run{k + 9}/{n}": a[k] for k in (0, 1) for n, a in zip("tY", (times, values))},
    )
    with h5py.File(tmp_path / "v73.mat", "w") as file:
        for name, arrays in (("t", times), ("Y", values)):
            stored = [file.create_dataset(f"#refs#/{name}{k}", data=a.T).ref for k, a in enumerate(arrays)]
            file.create_dataset(name, data=[stored], dtype=h5py.ref_dtype)
    for name in ("cells.mat", "structs.mat", "groups.h5", "v73.mat"):
        pairs = load_pairs(tmp_path / name, ODE, names="u=Y[1]")
        read_back(pairs[:1], -U, T)
        read_back(pairs[1:], 2 * U[:5], T[:5])


def test_a_compressed_stream_may_lack_its_end(tmp_path):
    whole = b""
    for name, array in (("t", T), ("u", U)):
        savemat(tmp_path / "a.mat", {name: array})
        plain, packer = (tmp_path / "a.mat").read_bytes(), zlib.compressobj()
        stream = packer.compress(plain[128:]) + packer.flush(zlib.Z_SYNC_FLUSH)
        whole = (whole or plain[:128]) + struct.pack("<II", 15, len(stream)) + stream
    (tmp_path / "a.mat").write_bytes(whole)
    read_back(load_pairs(tmp_path / "a.mat", ODE), U, T)


def test_complex_values_are_one_field_or_two(tmp_path):
    read_back(make_pairs(ODE, t=T, u=U + 1e-9j), U, T)
    savemat(tmp_path / "a.mat", {"tt": T, "uu": U + 1j * T})
    FRAME.assign(u=U + 1j * T).to_csv(tmp_path / "a.csv")
    for path in (tmp_path / "a.mat", tmp_path / "a.csv"):
        for fields in ("uv", ("u_re", "u_im")):
            pairs = load_pairs(path, evolving("t", fields))
            read_back(pairs, U, T, name=fields[0])
            read_back(pairs, T, T, name=fields[1])
        with pytest.raises(InputError, match="is complex"):
            load_pairs(path, ODE)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("units", "calendar", "days"),
    [
        *(
            ("hours since 2000-02-27", name, 1)
            for name in ("standard", "noleap", "360_day", "julian", "none")
        ),
        ("hours since 0001-01-01 00:00:00", "proleptic_gregorian", 1),
        ("months since 2000-01-01", "360_day", 24 * 30),
        ("years since 2000-01-01", "standard", 24 * 365.25),
        ("hr", "standard", 1),
        ("minutes", "standard", 1 / 60),
    ],
)
def test_netcdf_units_hold_under_every_calendar(tmp_path, engine, units, calendar, days):
    data = xr.Dataset({"u": ("time", U)}, {"time": ("time", 48 * T, {"units": units, "calendar": calendar})})
    data.to_netcdf(tmp_path / "a.nc", engine=engine)
    for source in (data, tmp_path / "a.nc"):
        read_back(load_pairs(source, ODE, time_unit="days"), U, 2 * days * T)


def test_a_dataset_with_the_dates_of_a_models_calendar():
    dates = xr.date_range("2000-02-27", periods=8, calendar="noleap", use_cftime=True)
    read_back(load_pairs(xr.Dataset({"u": ("time", U)}, {"time": dates}), ODE), U, 2 * T)


@pytest.mark.parametrize(
    ("flaw", "kind", "attributes"),
    [
        (-999, "f4", {"valid_range": [-2.0, 9.0]}),
        (99, "f8", {"valid_max": 9.0}),
        (9.969209968386869e36, "f4", {}),
        (-32767, "i2", {"scale_factor": 0.5}),
        (8, "i2", {"scale_factor": 0.5, "valid_range": np.array([0, 7], "i2")}),
    ],
)
@pytest.mark.parametrize("group", [None, "observed"])
def test_netcdf_values_that_are_invalid_or_unwritten(tmp_path, flaw, kind, attributes, group):
    path, stored = tmp_path / "a.nc", np.where(T == 1, flaw, 2 * T).astype(kind)
    time = ("time", 2 * T, {"units": "days since 2000-01-01", "calendar": "noleap"})
    xr.Dataset({"height": 2.0}).to_netcdf(path, engine="h5netcdf")
    data = xr.Dataset({"u": ("time", stored, attributes)}, {"time": time})
    data.to_netcdf(path, "a", group=group, engine="h5netcdf")
    expected = np.where(T == 1, np.nan, 2 * T * attributes.get("scale_factor", 1))
    read_back(load_pairs(path, ODE, time_unit="hours"), expected, 48 * T)


@pytest.mark.parametrize("kind", ["date32", "timestamp[s]", "timestamp[ns, tz=Europe/Berlin]", "duration[s]"])
def test_arrow_dates(tmp_path, kind):
    days = pd.date_range("2024-03-28", periods=8, tz="Europe/Berlin" if "tz" in kind else None)
    column = pd.Series(days - days[0] if "duration" in kind else days).astype(f"{kind}[pyarrow]")
    frame = pd.DataFrame({"t": column, "u": U})
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, frame.set_index("t"), tmp_path / "a.parquet"):
        read_back(load_pairs(source, ODE, time_unit="days"), U, 2 * T)


@pytest.mark.parametrize("style", ["[h]:mm:ss", "h:mm:ss", "hh:mm"])
def test_excel_durations_past_a_day(tmp_path, style):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [("t", "u"), *zip(0.75 * T, U)]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = style
    book.save(tmp_path / "a.xlsx")
    read_back(load_pairs(tmp_path / "a.xlsx", ODE, time_unit="days"), U, 0.75 * T)
