# Which AR order does this data need?
name: ar_order_study
epochs: 2000 # of each length
max_order: 99
