# Spatial and temporal filters learned through AR-GARCH, Hjorth and time-domain features.
name: end_to_end
head: {end_to_end: {frozen: false, epochs: 15}}
