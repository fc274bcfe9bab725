# The AR-GARCH paper's network of 6 hidden units.
name: argarch_lm
features: [ar_garch]
head: lm_network
