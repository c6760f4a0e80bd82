"""The parts of the plan that are particular to a loss of single cells."""
