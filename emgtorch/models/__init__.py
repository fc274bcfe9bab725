"""`Decoder` and `Regressor`: their settings, fitting, adapting and saving."""
