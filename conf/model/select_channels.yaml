# Forward selection of channels; the report plots accuracy against their count.
name: select_channels
features: [ar_garch]
head: {select: {by: channels, then: lda, count: null}}
