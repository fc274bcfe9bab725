# The most accurate model that fits a small microcontroller. See docs/export.md.
name: embedded
features:
  - log_covariance: {differences: 1}
  - cepstrum: {order: 9, method: burg}
  - mav: {log: true}
  - wl: {log: true}
  - msr: {log: true}
  - zc
  - ssc
  - for_envelopes: {features: [mav, {mav: {log: true}}]}
head: {lda: {shrinkage: 0.15, repetitions: 4}}
gain_jitter: 0.2
most_channels: 12
