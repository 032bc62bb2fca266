"""The event-driven simulator. It takes a policy and never a value, so it checks the solver."""
