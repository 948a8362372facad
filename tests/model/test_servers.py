"""UM-Bridge, against a real server on loopback, and one with scripted answers."""

import contextlib
import http.server
import json
import socket
import subprocess
import sys
import threading
import time
import types

import h5py
import numpy as np
import pytest
from fixtures.runs import FIXTURES, RECHECKED, fixed, summary_of
from support import mlqmc, write_study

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


@pytest.mark.usefixtures("costly_samples")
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


class Scripted(http.server.BaseHTTPRequestHandler):
    """Evaluates x, one request at a time, once it has given the answers in `server.script`."""

    def do_GET(self):
        self.answer(200, '{"protocolVersion": 1.0, "models": ["line"]}')

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path == "/InputSizes":
            self.answer(200, '{"inputSizes": [1]}')
        elif self.server.script:
            self.answer(*self.server.script.pop(0))
        else:
            time.sleep(self.server.seconds)
            self.answer(200, json.dumps({"output": request["input"]}))

    def answer(self, status, text, headers=()):
        self.server.asked.append(self.path)
        self.send_response_only(status)
        for header in headers:
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(text.encode())


@pytest.fixture
def scripted():
    with http.server.HTTPServer(("127.0.0.1", 0), Scripted) as made:
        made.script, made.asked, made.seconds = [], [], 0
        made.url = f"http://127.0.0.1:{made.server_port}"
        threading.Thread(target=made.serve_forever, args=[0.01], daemon=True).start()
        yield made
        made.shutdown()


SKIP = {"failures": {"policy": "skip", "max_fraction": 0.9}, "resources": {"strategy": "serial"}}


def test_a_busy_server_is_asked_again_whatever_its_words(scripted, pauses):
    busy = json.dumps({"error": {"type": "Busy", "message": "later"}})
    scripted.script += [(503, ""), (429, busy, [("Retry-After", "7")]), (502, "<html>")]
    assert summary_of(served(scripted.url, [4], SKIP))["levels"][0]["failures"] == 0
    assert pauses == [0.5, 7, 2]


@pytest.mark.parametrize(
    ("answer", "says"),
    [
        ((503, "no healthy upstream"), "4 attempts: 503 no healthy upstream"),
        ((401, ""), "401 Unauthorized"),
        ((200, "<html>Log in</html>"), "Log in"),
        ((400, '{"error": {"type": "ModelNotFound", "message": "gone"}}'), "ModelNotFound: gone"),
    ],
)
def test_what_is_not_the_models_error_skips_no_sample(scripted, answer, says):
    scripted.script += [answer] * 4
    with pytest.raises(MlqmcError, match=says):
        summary_of(study := served(scripted.url, [4], SKIP))
    scripted.script.clear()
    assert summary_of(study)["levels"][0]["failures"] == 0


@pytest.mark.parametrize(
    ("answer", "says"),
    [
        ((500, "", [("EXCEPTION_WHAT", "mesh is tangled")]), "500 mesh is tangled\n"),
        ((200, '{"output":[[null]]}'), "null"),
        ((200, '{"output":[1.0]}'), "not a list of lists"),
    ],
)
def test_a_models_error_does_not_depend_on_the_json_library(scripted, answer, says, monkeypatch):
    monkeypatch.delattr(requests.Response, "json")  # it changes when simplejson is installed
    scripted.script.append(answer)
    with pytest.raises(MlqmcError, match=f"The server answered: .*{says}"):
        summary_of(served(scripted.url, [4]))


@pytest.mark.slow
def test_workers_only_evaluate_and_may_queue_beyond_the_timeout(scripted):
    scripted.seconds = 0.6
    tables = {"failures": {"timeout": 1}, "sampler": {"kind": "iid"}}
    done = mlqmc("run", served(scripted.url, [6], tables, max_level=0), "-j", "3")
    assert "failures.timeout is taken 3 times" in done.stderr
    assert [path for path in scripted.asked if path != "/Evaluate"] == ["/Info", "/InputSizes"]


def test_a_parallel_server_has_shorter_queues(monkeypatch):
    monkeypatch.setenv("MLQMC_SERVER_SLOTS", "8")
    assert [server.turns_in_queue(workers) for workers in (1, 8, 9)] == [1, 1, 2]
    monkeypatch.setenv("MLQMC_SERVER_SLOTS", "many")
    with pytest.raises(InputError, match="MLQMC_SERVER_SLOTS is 'many'"):
        server.turns_in_queue(2)
