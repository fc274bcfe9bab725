"""What a model is for. Each task owns its targets, its postprocessing, its scores and its report."""
