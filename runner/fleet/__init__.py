"""Starts the agents of a job, asks them about the points, and puts their answers together.

`launch` starts them in the simulator or in `processes`, `asks` plans the questions, `responses` collects the answers,
`assembly` sorts them into a result, and `review` adds what its reader must be told.
"""
