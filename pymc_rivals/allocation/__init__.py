"""Decide which target draws next, and when to stop, from priorities alone.

A target's *priority* is its error under the loss "max", and otherwise what one more draw takes off
the `loss`. The `ledger` has every target's priority at each of its looks, whose lengths `blocks`
chooses. An `allocation` applies the paper's rule (`greedy`) to the ledger, and says whose draws it
waits for. `rounds` guesses which further draws it will ask for, so that workers can make them all
at once. `minima` puts the targets that have not converged first.
"""
