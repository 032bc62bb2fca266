"""The event-driven simulator. It takes a policy and never a value, so it checks the solver.

streams, rounds, histories, sobol    draw blocks of losses, which no policy affects
ledger, lookup, lows, replay         take a block through a contract under one policy
summary, tails, tables               turn the paths into estimates, or into rows
experiment, workers, cluster         share the blocks among cores or machines
"""
