"""Over ZMQ: who is in the run, orders, answers and deadlines."""
