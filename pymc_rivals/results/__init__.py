"""What a run returns: `Fit`, InferenceData, files and plots."""
