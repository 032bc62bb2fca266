"""What a policyholder faces: the contract, the losses, the utility and the policy."""
