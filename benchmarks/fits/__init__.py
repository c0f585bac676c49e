"""CaCuBFGS and CaCuLBFGS on small problems whose answer must be precise."""
