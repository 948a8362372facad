"""`mlqmc try`, `replay`, `check` and `verify`: do the model and the method work?"""
