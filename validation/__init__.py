"""Long statistical studies: `make validate`, or `python -m validation.<name>` for one."""

from mlqmc_cli.core.environment import default_to_one_thread

default_to_one_thread()
