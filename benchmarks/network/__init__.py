"""What a network costs its nodes: rounds, bytes, memory and traces, and a month of faults."""
