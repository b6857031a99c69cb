"""The traces of runs: recording one, replaying any to a result, and the look inside."""
