"""What all other folders share: groups and ranges of samples, their moments, small helpers."""
