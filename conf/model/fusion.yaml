# The gated fusion network. model.modalities=[emg] gives one modality the same features and care.
name: fusion
features: [mean, {var: {log: true}}, {wl: {log: true}}, {ar: {order: 2}}, log_covariance]
head: {fusion: {hidden: 256, noise: 2.5, dropout: 0.25, epochs: 40}}
modalities: all
preprocess: [] # the mean is what an accelerometer has to say
