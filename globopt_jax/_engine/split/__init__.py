"""The split form: the model and each phase of the solver compiled apart, and run from the host."""
