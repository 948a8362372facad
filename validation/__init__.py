"""Long statistical studies: `make validate`, or `python -m validation.<name>` for one."""
