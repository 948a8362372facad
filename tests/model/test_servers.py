"""UM-Bridge, against a real server on loopback."""

import contextlib
import socket
import subprocess
import sys
import types

import h5py
import numpy as np
import pytest
from fixtures.runs import FIXTURES, RECHECKED, fixed, summary_of
from support import write_study

import mlqmc_cli
from mlqmc_cli import InputError, MlqmcError
from mlqmc_cli.model import server

requests = pytest.importorskip("requests")
pytest.importorskip("umbridge")
pytestmark = pytest.mark.usefixtures("folder")


@contextlib.contextmanager
def own_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        yield listener, f"http://127.0.0.1:{listener.getsockname()[1]}"


@pytest.fixture(scope="module")
def url():
    with own_port() as (listener, address):
        listener.listen()
        command = [sys.executable, FIXTURES / "umbridge_server.py", str(listener.fileno())]
        with subprocess.Popen(command, pass_fds=[listener.fileno()]) as process:
            try:
                requests.get(f"{address}/Info", timeout=200)
                yield address
            finally:
                process.kill()


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    taken = []
    monkeypatch.setattr(server, "time", types.SimpleNamespace(sleep=taken.append))
    return taken


def served(url, points=(4, 2), tables=None, **model):
    tables = {"sampler": {"kind": "iid"}, "output": {"inputs": True}, **(tables or {})}
    return write_study(seed=1, model={"url": url, **model}, **fixed(*points), **tables)


def test_each_level_has_its_config_and_sizes(url):
    summary_of(served(url, config=[{"level": 0}, {"level": 2}], parameters={"scale": 2}))
    with h5py.File("runs/study.h5") as file:
        x = file["inputs/1"][:, 0]
        assert x.shape == (2, 4)
        np.testing.assert_allclose(file["levels/1/q0/fine"][:, 0], 2 * x[:, :3].sum(axis=1))
        np.testing.assert_array_equal(file["levels/1/q0/coarse"][:, 0], 2 * x[:, 0])
        np.testing.assert_array_equal(file["levels/1/q1/coarse"][:, 0], np.c_[x[:, 3], [0, 0]])


def test_workers_send_requests_at_once(url):
    study = served(url, [2], {"resources": {"workers": 2}}, config={"meet": True})
    assert summary_of(study)["status"] == "complete"


@pytest.mark.parametrize(
    ("fault", "says"),
    [
        ("size", "InvalidOutput.* Model declared 2 but returned 1"),
        ("raise", "500.*own log"),
        ("nan", "nan"),
    ],
)
def test_the_servers_words_are_passed_on_and_not_retried(url, fault, says, pauses):
    with pytest.raises(MlqmcError, match=f"The server answered: .*{says}"):
        summary_of(served(url, config={"fault": fault}))
    assert not pauses


def test_a_wrong_name_or_level_is_refused(url):
    with pytest.raises(InputError, match="Did you mean 'beam'"):
        summary_of(served(url, name="bean"))
    with pytest.raises(InputError, match=r"refuses .* for level 4: 500.*max_level"):
        summary_of(served(url, [2] * 5))
    with pytest.raises(InputError, match="not a UM-Bridge server"):
        summary_of(served(f"{url}/elsewhere"))


def test_retries_are_bounded(pauses):
    with own_port() as (_, closed), pytest.raises(MlqmcError, match=r"3 attempts: .*refused"):
        summary_of(served(closed, retries=2))
    assert pauses == [0.5, 1.0]


def test_a_short_outage_is_bridged_and_a_long_one_stops_the_run_without_skipping(url, monkeypatch):
    post, evaluations = requests.post, []

    def unreliable(address, **options):
        if address.endswith("/Evaluate"):
            evaluations.append(address)
            if len(evaluations) in (2, 3) or 9 <= len(evaluations) <= 12:
                raise requests.ConnectionError("reset")
        return post(address, **options)

    monkeypatch.setattr(requests, "post", unreliable)
    tables = {
        "failures": {"policy": "skip", "max_fraction": 0.5},
        "resources": {"strategy": "serial"},
    }
    with pytest.raises(MlqmcError, match="no answer in 4 attempts"):
        summary_of(study := served(url, [20], tables))
    assert mlqmc_cli.load("runs/study.h5").summary()["stored_samples"] == 6
    assert summary_of(study)["levels"][0]["failures"] == 0
    assert len(evaluations) == 20 + 6 + RECHECKED
