# Hudgins' time-domain set. As in LibEMG's published baseline, flat steps count as slope changes.
name: htd_lda
features: [mav, zc, {ssc: {flat: true}}, wl]
head: lda
