# For experiment=ar_order_study only: it has one person for each diagnosis.
name: emgdb
root: null # downloads the set
