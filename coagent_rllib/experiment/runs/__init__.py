"""One run of an experiment: its training, its folder and its evaluation."""
