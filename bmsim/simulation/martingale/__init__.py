"""A martingale from any guess at the value: as a control variate, and as the penalty on perfect foresight."""
