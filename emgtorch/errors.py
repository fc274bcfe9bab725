"""The one exception and the one warning that emgtorch raises for its users' input."""


class EmgtorchError(ValueError):
    """Bad input. The message names the thing, what was found and what to do."""


class EmgtorchWarning(UserWarning):
    """Something that deserves a look but does not stop the work."""
