# The usual baseline for gestures: the nearest takes under dynamic time warping.
name: gestures_dtw
features: [{mav: {log: true}}]
head: {dtw: {false_events_an_hour: 3}}
window_ms: 100
step_ms: 50
layout: ring
