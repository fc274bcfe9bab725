"""Recognising the run of a network that was trained outside emgtorch, and scored by `DataModule.evaluate`."""

from emgtorch.runs.summary import Summary

USER_DEFINED = "user-defined"
"""The value of each item of such a run's setup that emgtorch cannot know."""
_USER_DEFINED_IN_RELEASE_0_4 = "the user's own"


def is_external(summary: Summary) -> bool:
    """Return whether the run's network was trained outside emgtorch."""
    # No electrode layout has these names, whereas a user's feature or head may have any.
    layouts = {result.setup.get("layout") for result in summary.subjects.values()}
    return bool(layouts & {USER_DEFINED, _USER_DEFINED_IN_RELEASE_0_4})


def is_pooled(summary: Summary) -> bool:
    """Return whether one model was trained on all tested subjects, where `evaluate` trains one for each."""
    return is_external(summary) and summary.split.name != "subject" and len(summary.subjects) > 1
