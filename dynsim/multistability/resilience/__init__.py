"""Questions about basin boundaries, each answered by labelling states that a search chooses."""
