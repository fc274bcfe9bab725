"""`FeatureSet`, and its tables, which run the first stages of `pipeline` on recordings and data sets."""
