# A data set in BIDS-EMG. See docs/your-data.md.
name: bids
root: null
task: null # only the files of this task
acq: null # or of this device, where there are several
recording: null
fill_gaps_ms: 5
label_column: null # of the events, where the class is neither trial_type nor value
