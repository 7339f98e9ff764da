"""Prior and posterior predictions, log likelihoods, held-out scores and backtests."""
