# Hudgins' time-domain set.
name: htd_lda
features: [mav, zc, ssc, wl]
head: lda
