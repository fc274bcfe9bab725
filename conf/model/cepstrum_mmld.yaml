# The cepstrum paper's classifier.
name: cepstrum_mmld
features: [{cepstrum: {method: rls}}]
head: mmld
