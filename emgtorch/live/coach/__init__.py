"""Recording motions on cue, while watching how far apart they are."""
