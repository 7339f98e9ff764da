"""The loop: advance targets on workers, score them, checkpoint, and show progress."""
