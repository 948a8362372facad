"""The bell saves polling, and nothing depends on it."""

import sys

import pytest
from fixtures.runs import assert_same_result, toy_study, undisturbed
from support import mlqmc_json

from mlqmc_cli.execute.mpi.wakeup import WakeupSocket, wake

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="abstract sockets")


def test_rings_are_heard_once_never_block_and_name_their_ranks():
    bell = WakeupSocket()
    assert not bell.was_woken()
    for rank in [1, 2] * 2000:  # more than the queue holds
        wake(bell.address, rank)
    bell.wait(300)
    assert bell.was_woken() and not bell.was_woken() and bell.senders == 2
    bell.close()
    wake(bell.address, 1)


def test_a_rank_that_cannot_reach_the_bell_takes_part_all_the_same(folder, monkeypatch):
    """As on another machine."""
    (folder / "sitecustomize.py").write_text(
        "import os\n"
        "if os.getenv('PMI_RANK', os.getenv('OMPI_COMM_WORLD_RANK')) == '2':\n"
        "    from mlqmc_cli.execute.mpi import wakeup\n"
        "    real = wakeup.wake\n"
        "    def wake(address, rank):\n"
        "        open('tried', 'w').close()\n"
        "        real(address + ' elsewhere', rank)\n"
        "    wakeup.wake = wake\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(folder))
    assert_same_result(mlqmc_json("run", toy_study(), ranks=3), undisturbed())
    assert (folder / "tried").exists()
