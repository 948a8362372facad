"""How studies and run files speak of a model that was given as a Python object."""

# In a stored study, its entry is this and its name: "<python>:tip".
OBJECT_LOCATION = "<python>"
# Among the hashes of a run's sources, that of the object.
OBJECT_SOURCE = "its code, or a value that it uses"
