"""Config, data files, simulation, results and the command line."""
