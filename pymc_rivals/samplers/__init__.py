"""The things that can be sampled, behind one interface."""
