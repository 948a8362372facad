"""The bell saves polling, and nothing depends on it."""

import sys

import pytest
from fixtures.runs import assert_same_result, toy_study, undisturbed
from support import mlqmc_json

from mlqmc_cli.execute.doorbell import Doorbell, ring

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="abstract sockets")


def test_rings_are_heard_once_never_block_and_name_their_ranks():
    bell = Doorbell()
    assert not bell.has_rung()
    for rank in [1, 2] * 2000:  # more than the queue holds
        ring(bell.address, rank)
    bell.wait(300)
    assert bell.has_rung() and not bell.has_rung() and bell.ringers == 2
    bell.close()
    ring(bell.address, 1)


def test_a_rank_that_cannot_reach_the_bell_takes_part_all_the_same(folder, monkeypatch):
    """As on another machine."""
    (folder / "sitecustomize.py").write_text(
        "import os\n"
        "if os.getenv('PMI_RANK', os.getenv('OMPI_COMM_WORLD_RANK')) == '2':\n"
        "    from mlqmc_cli.execute import doorbell\n"
        "    real = doorbell.ring\n"
        "    def ring(address, rank):\n"
        "        open('tried', 'w').close()\n"
        "        real(address + ' elsewhere', rank)\n"
        "    doorbell.ring = ring\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(folder))
    assert_same_result(mlqmc_json("run", toy_study(), ranks=3), undisturbed())
    assert (folder / "tried").exists()
