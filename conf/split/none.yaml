# Train one model on everything, and only save it, as models/all.
name: none
