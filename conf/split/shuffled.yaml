# The papers' repeated five-fold over shuffled windows. Its results are optimistic.
name: shuffled
repeats: 10
