"""Subjects who are numbered within groups, such as control/01 and als/01: two people, and not one."""

from collections.abc import Sequence

from emgtorch.data.labels import natural_sorted
from emgtorch.data.sets.file_lists import Entry
from emgtorch.errors import warn

# Labels that describe a person, and not a movement.
_GROUP_NAMES = {"control", "controls", "healthy", "patient", "patients"}


def resolve_groups(entries: Sequence[Entry], as_labels: bool) -> list[Entry]:
    """Make the field `group` a part of each subject's name, as in "control-01".

    Args:
        entries: The listed files. Those without a group are returned unchanged.
        as_labels: Whether the group is also the label of an entry that has none.

    Returns:
        The entries, without the field `group`.
    """
    resolved = []
    for entry in entries:
        fields = dict(entry.fields)
        if group := fields.pop("group", None):
            fields["subject"] = f"{group}-{fields['subject']}"
            if as_labels:
                fields.setdefault("label", group)
        resolved.append(entry._replace(fields=fields))
    return resolved


def warn_of_restarting_numbers(entries: Sequence[Entry], pattern: str | None) -> None:
    """Warn if the labels seem to be groups of people, and one subject's name occurs in several of them.

    Such a subject is several people, whom a model tells apart far more easily than their diagnoses. The
    layout is also that of one person's movements, so a warning needs more evidence: a label such as
    "control", or subjects who are filed under their labels and differ in which labels they have.

    Args:
        entries: The listed files.
        pattern: The pattern that listed them, or None for a manifest.
    """
    labels_by_subject: dict[str, set[str]] = {}
    for _, fields, _ in entries:
        if "subject" in fields and "label" in fields and "group" not in fields:
            labels_by_subject.setdefault(fields["subject"], set()).add(fields["label"])
    shared_names = natural_sorted(subject for subject, labels in labels_by_subject.items() if len(labels) > 1)
    if not shared_names:
        return
    all_labels = set.union(*labels_by_subject.values())
    has_group_name = any(label.casefold() in _GROUP_NAMES for label in all_labels)
    is_filed_by_label = pattern is not None and pattern.index("{label}") < pattern.index("{subject}")
    labels_differ = any(labels != all_labels for labels in labels_by_subject.values())
    if has_group_name or (is_filed_by_label and labels_differ):
        subject = shared_names[0]
        remedy = "replace {label} with {group} in data.pattern" if pattern else "rename them in the manifest"
        warn(
            f"subject {subject} is taken as one person, with the classes "
            f"{natural_sorted(labels_by_subject[subject])}; if these are different people, {remedy}"
        )
