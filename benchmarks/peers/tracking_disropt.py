"""DISROPT's gradient tracking on a ring, with the cost (x − rank)² at each agent: `mpirun python THIS ROUNDS STEP`."""

import sys
import time

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import GradientTracking
from disropt.functions import QuadraticForm, Variable
from disropt.problems import Problem
from mpi4py import MPI

world = MPI.COMM_WORLD
rank, size = world.Get_rank(), world.Get_size()
sides = [(rank - 1) % size, (rank + 1) % size]
weights = [1 / 3 if other in (rank, *sides) else 0.0 for other in range(size)]
agent = Agent(in_neighbors=sides, out_neighbors=list(sides), in_weights=weights)
agent.set_problem(Problem(QuadraticForm(Variable(1), np.eye(1), np.array([[-2.0 * rank]]))))
tracking = GradientTracking(agent, np.zeros((1, 1)))
world.Barrier()
began = time.perf_counter()
tracking.run(iterations=int(sys.argv[1]), stepsize=float(sys.argv[2]))
world.Barrier()
if rank == 0:
    print(time.perf_counter() - began, tracking.x.item())
