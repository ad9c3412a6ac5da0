"""`datasets.fetch`, against a server on the loopback address and against the real files."""

import gzip
import hashlib
import socket
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from predvar import DataWarning
from predvar.datasets import _real, fetch
from predvar.datasets._real import _download  # taken before conftest puts it out of reach
from predvar.datasets._sources import SOURCES, Source

CONTENT = "\ufeffa,b\r1,2\r3,4.5".encode()
VALUES = [[1, 2], [3, 4.5]]


@pytest.fixture
def server(monkeypatch, tmp_path):
    """The only source is "eastman" on a loopback server, whose answer a test may change."""
    state = SimpleNamespace(status=200, content=CONTENT, length=None, requests=0)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests += 1
            self.send_response(state.status)
            self.send_header("Content-Length", str(state.length or len(state.content)))
            self.end_headers()
            self.wfile.write(state.content)

    def point_at(port):
        digest = hashlib.sha256(CONTENT).hexdigest()
        source = Source("plant/eastman.csv", f"http://127.0.0.1:{port}/e.csv", digest, "a test")
        monkeypatch.setattr(_real, "SOURCES", {"eastman": source})

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        point_at(http.server_port)
        monkeypatch.setattr(_real, "_download", _download)
        monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "user" / name)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("PREDVAR_DATA")
        thread = threading.Thread(target=http.serve_forever, args=(0.01,))
        thread.start()
        state.point_at = point_at
        state.cached = tmp_path / "user/predvar/plant/eastman.csv"
        yield state
        http.shutdown()
        thread.join()


@pytest.fixture
def closed_port():
    with socket.socket() as reserved:  # bound, so nobody else's; not listening, so it refuses
        reserved.bind(("127.0.0.1", 0))
        yield reserved.getsockname()[1]


def test_a_file_is_downloaded_once_and_then_needs_no_network(server, closed_port):
    frame = fetch("eastman")
    assert frame.to_dict("list") == {"a": [1, 3], "b": [2, 4.5]}
    assert frame.attrs == {"credit": "a test"}
    server.point_at(closed_port)
    assert_array_equal(fetch("eastman", as_frame=False), VALUES)
    assert (server.requests, server.cached.read_bytes()) == (1, CONTENT)


def test_a_damaged_cache_is_replaced(server, tmp_path):
    fetch("eastman", cache=tmp_path / "mine")
    (tmp_path / "mine/plant/eastman.csv").write_bytes(CONTENT[:-2])
    assert_array_equal(fetch("eastman", cache=tmp_path / "mine"), VALUES)
    assert server.requests == 2
    assert not server.cached.exists()


@pytest.mark.parametrize(
    ("answer", "cause"),
    [({"content": b"a,b\n0,0"}, "SHA256"), ({"status": 404}, "404"), ({"length": 99}, "")],
)
def test_a_bad_download_is_explained_and_not_kept(server, answer, cause):
    vars(server).update(answer)
    with pytest.raises(OSError, match=f"(?s){cause}.*set PREDVAR_DATA"):
        fetch("eastman")
    assert not list(server.cached.parent.iterdir())


def test_no_network_is_explained(server, closed_port):
    server.point_at(closed_port)
    with pytest.raises(OSError, match=r"(?s)e\.csv.*save it as plant/eastman\.csv.*PREDVAR_DATA"):
        fetch("eastman")


@pytest.mark.parametrize(("suffix", "pack"), [("", bytes), (".gz", gzip.compress)])
def test_the_data_folder_comes_first_and_needs_no_extra(
    server, monkeypatch, tmp_path, suffix, pack
):
    monkeypatch.setenv("PREDVAR_DATA", str(tmp_path))
    assert_array_equal(fetch("eastman"), VALUES)  # not there yet
    assert server.requests == 1
    for module in "pooch", "pandas":
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="pip install pooch"):
        fetch("eastman", as_frame=False)
    (tmp_path / "plant").mkdir()
    (path := tmp_path / f"plant/eastman.csv{suffix}").write_bytes(pack(CONTENT))
    assert_array_equal(fetch("eastman", as_frame=False), VALUES)
    with pytest.raises(ImportError, match="pip install pandas"):
        fetch("eastman")
    path.write_bytes(pack(CONTENT[:-2]))
    with pytest.warns(DataWarning, match="differs from the published file"):
        assert fetch("eastman", as_frame=False)[1, 1] == 4


@pytest.mark.parametrize("name", ["Eastman", "tep", "../eastman", ["eastman"]])
def test_an_unknown_name_lists_the_known_ones(name):
    with pytest.raises(ValueError, match=r"Choose among eastman, .*tep/d21_te"):
        fetch(name)


@given(arrays(float, (4, 3), elements=st.floats(allow_infinity=False)))
def test_macro_series_come_back_as_pandas_wrote_them(values):
    dates = pd.date_range("1999-11-01", periods=4, freq="MS")
    rows = pd.DataFrame(values, dates).to_csv(header=False, date_format="%m/%d/%Y").splitlines()
    found = _real._parse("fred_md", ["sasdate,a,b,c", "Transform:,5,2,1", *rows, ",,,"])
    assert_array_equal(found[0], values)
    assert found[1:] == (["a", "b", "c"], list(dates), {"a": 5, "b": 2, "c": 1})


def test_the_sea_temperature_is_a_field_with_the_times_of_its_file(data_folder):
    sea = fetch("hadisst")  # a wrong hash warns, which fails a test
    assert dict(sea.sizes) == {"time": 372, "lat": 13, "lon": 57}
    assert "Met Office Hadley Centre" in sea.attrs["credit"]
    times = sea.indexes["time"]
    assert times[0] == pd.Timestamp("1991-01-16 12:00")
    assert times.to_period("M").equals(pd.period_range("1991-01", "2021-12", freq="M"))
    assert sea.sel(lat=0, lon=25).isnull().all()  # the Congo
    assert 26 < sea.sel(lat=0, lon=180).mean() < 31
    np.testing.assert_array_equal(fetch("hadisst", as_frame=False), sea)


@pytest.mark.parametrize("name", [name for name in SOURCES if name != "hadisst"])
def test_each_real_file_has_its_hash_and_reads_as_pandas_reads_it(data_folder, name):
    frame = fetch(name)  # a wrong hash warns, which fails a test
    path = next(data_folder.glob(SOURCES[name].file + "*"))
    if name == "fred_md":
        expected = pd.read_csv(path, index_col=0, skiprows=[1], parse_dates=True).iloc[:-1]
        assert list(frame.index) == list(expected.index)
    elif name.startswith("tep"):
        expected = pd.read_csv(path, sep=r"\s+", header=None)
        expected = (expected.T if name == "tep/d00" else expected).set_axis(frame.columns, axis=1)
    else:
        expected = pd.read_csv(path)
    assert list(frame) == list(expected)
    np.testing.assert_allclose(frame, expected, rtol=1e-14)
    shapes = {"eastman": (8640, 48), "la_traffic": (2016, 207), "fred_md": (729, 128)}
    assert frame.shape == shapes.get(name, (500 if name == "tep/d00" else 960, 52))
