# The fusion network. model.modalities=[emg] gives one modality the same features and care.
name: fusion
features:
  - mean # what an accelerometer has to say; in EEG and raw EMG it is drift
  - var: {log: true}
  - wl: {log: true}
  - ar: {order: 2}
  - log_covariance
  - for_emg: {features: [{mav: {log: true}}, {var: {log: true}}, {wl: {log: true}}, {ar: {order: 2}}, log_covariance]}
  - for_eeg: {features: [{var: {log: true}}, {wl: {log: true}}, {ar: {order: 2}}, log_covariance]}
head: {fusion: {hidden: 256, noise: 2.5, dropout: 0.25, doubt: 0.5, epochs: 40}}
modalities: all
preprocess: [by_sensor]
