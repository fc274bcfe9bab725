# AR(5) with its constant.
name: ar5_lda
features: [{ar: {order: 5, intercept: true}}]
head: lda
