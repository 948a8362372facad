"""Problems with known answers, and the studies of `make validate`: `python -m validation -h`."""

from mlqmc_cli.core.environment import default_to_one_thread

default_to_one_thread()
