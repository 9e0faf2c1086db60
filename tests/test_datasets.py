import functools
import hashlib
import http.server
import threading

import pooch
import pytest

import cjax
from cjax.datasets import files

CONTENT = b"110 1;\n"


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback host with one file. Yields the file and the paths requested."""
    served, requests = tmp_path / "host/owner/repo/abc/dir/birds.inp", []
    served.parent.mkdir(parents=True)
    served.write_bytes(CONTENT)

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    handler = functools.partial(Handler, directory=tmp_path / "host")
    host = http.server.HTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=host.serve_forever, args=(0.01,), daemon=True).start()
    origin = {"repository": "owner/repo", "commit": "abc", "path": "dir/birds.inp"}
    entry = {"credit": "A test", "sha256": hashlib.sha256(CONTENT).hexdigest(), **origin}
    monkeypatch.setattr(files, "_catalogue", lambda: {"birds.inp": entry, "own.csv": {}})
    monkeypatch.setattr(files, "_HOST", f"http://127.0.0.1:{host.server_port}")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("CJAX_DATA", str(tmp_path))
    yield served, requests
    host.shutdown()
    host.server_close()


def test_a_file_is_downloaded_once(server):
    for _ in range(2):
        assert cjax.datasets.fetch("birds.inp").read_bytes() == CONTENT
    assert server[1] == ["/owner/repo/abc/dir/birds.inp"]


def test_the_folder_comes_first_and_is_checked(server, tmp_path):
    (tmp_path / "birds.inp").write_bytes(CONTENT)
    assert cjax.datasets.fetch("birds.inp") == tmp_path / "birds.inp"
    (tmp_path / "birds.inp").write_bytes(b"other")
    with pytest.raises(cjax.DataError, match="checksum"):
        cjax.datasets.fetch("birds.inp")
    assert not server[1]


def test_a_bad_download_is_not_kept(server, tmp_path):
    server[0].write_bytes(b"other")
    with pytest.raises(cjax.DataError, match="wrong checksum"):
        cjax.datasets.fetch("birds.inp")
    assert not (tmp_path / "cache/birds.inp").exists()
    server[0].unlink()
    with pytest.raises(cjax.DataError, match=r"Could not download.*CJAX_DATA"):
        cjax.datasets.fetch("birds.inp")


def test_what_is_never_downloaded(server):
    with pytest.raises(cjax.DataError, match=r"no public copy.*CJAX_DATA"):
        cjax.datasets.fetch("own.csv")
    with pytest.raises(cjax.DataError, match="CJAX_DATA"):
        cjax.datasets.fetch("birds.inp", download=False)
    with pytest.raises(cjax.DataError, match=r"Did you mean 'birds\.inp'"):
        cjax.datasets.fetch("bird.inp")
    assert not server[1]


def test_every_file_has_its_credit_and_checksum(public_file):
    for name in cjax.datasets.names():
        assert cjax.datasets.credit(name)
        assert public_file(name).name == name
    assert "Marzolin" in repr(cjax.datasets.dipper())
