"""The compiled forms of the generators. A small study never loads them: see on_demand.py."""
