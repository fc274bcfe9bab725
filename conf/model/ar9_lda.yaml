# AR(9) with its constant.
name: ar9_lda
features: [{ar: {order: 9, intercept: true}}]
head: lda
