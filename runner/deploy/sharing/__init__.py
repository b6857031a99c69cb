"""What the commands do for `consensus = "share"`: the advice of `deploy`, and `fieldmesh sensor`."""
