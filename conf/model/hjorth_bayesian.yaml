# The Hjorth paper's pipeline and its network of 9 hidden units.
name: hjorth_bayesian
features: [hjorth]
head: {bayesian_network: {output: one_hot}}
preprocess: [remove_offset, wavelet_shrink, taper]
