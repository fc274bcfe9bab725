# Nine short gestures and rest. See docs/gestures.md.
name: myodisco
root: null
tested: same_day # or next_day, or positions
background: null # the folder of daily life; by default, daily-living beside the root
protocol:
  split: later
  rest: rest
  layout: ring
