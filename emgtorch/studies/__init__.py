"""The five papers' analyses, each as a function from a data set to a report."""
