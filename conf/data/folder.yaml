# A folder of your recordings. See docs/your-data.md.
name: folder
root: null
pattern: null # pattern of the file names, such as 'S{subject}/{label}_{repetition}.csv' or '{group}/{subject}.csv'
manifest: null # a table that lists the files, instead of a pattern
fs: null # sampling rate in Hz, if the files state none
channels: null # channels to use, as names or patterns
channel_names: null # new names for the selected channels, such as [biceps, triceps]
class_names: null # such as {0: rest, 1: fist}, or a list in the order of the labels
label_column: null
encoding: null
variable: null
modalities: null # such as {emg: 'EMG*', acc: 'ACC*'}, or {emg: null, eeg: null} to select by channel type
max_megabytes: 4096
targets: null # for regression: channels such as 'Force*', or a modality
fill_gaps_ms: 5 # interpolate linearly across gaps up to this long; 0 disables it
reading: null # other arguments of emgtorch.read, such as {block: 1}
background: null # for gestures: a file or a folder of everyday activity
