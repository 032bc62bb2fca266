"""Where the policyholder will be: the forward equation."""
