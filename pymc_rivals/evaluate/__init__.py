"""Evaluate a graph for many draws at once, in NumPy.

Every array carries one more axis, the last, whose length is the number of draws, or 1 if it is the
same for all of them. Most ops then work as they stand, and no compiler is needed.
"""
