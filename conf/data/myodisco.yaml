# Nine short gestures and rest. See docs/gestures.md.
name: myodisco
root: null
tested: same_day # or next_day, positions or all
calibration: 5 # the repetitions of day 1 that are trained or adapted on
background: null # the folder of daily life; by default, daily-living beside the root
protocol:
  split: later
  rest: rest
  calibration: calibration
  layout: ring
