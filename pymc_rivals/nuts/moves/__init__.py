"""The moves of one transition: a trajectory of NUTS or split HMC, a jump, a discrete update."""
