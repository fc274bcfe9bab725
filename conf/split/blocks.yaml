# For targets in one long recording: stretches of time, with split.gap_s around the tested one.
name: blocks
