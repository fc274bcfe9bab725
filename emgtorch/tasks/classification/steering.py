"""From decisions to a cursor's velocity."""

from collections.abc import Sequence

from emgtorch.data.recording import Label, as_label, is_rest
from emgtorch.errors import EmgtorchError
from emgtorch.options import unknown
from emgtorch.tasks.base import SIDES
from emgtorch.tasks.classification.postprocessing import Decisions


class ByClasses:
    """A class for each side. It moves the cursor at the decision's speed, and all others stop it.

    By default they are the classes named after the sides, or else the first four that are not rest.
    """

    is_proportional = False

    def __init__(self, labels: Sequence[Label], chosen: Sequence[str] | None) -> None:
        by_name = {str(label): label for label in labels}
        if chosen is None:
            folded = {name.lower(): name for name in by_name}
            movements = [name for name in by_name if name != "0" and not is_rest(name)]
            chosen = [folded[side] for side in SIDES] if SIDES.keys() <= folded.keys() else movements[:4]
        names = [name if name in by_name else str(as_label(name)) for name in chosen]
        for name in names:
            if name not in by_name:
                raise unknown("class", name, by_name)
        if len(set(names)) != len(SIDES):
            raise EmgtorchError(
                f"the cursor needs four different classes, for right, left, up and down; there are {names}"
            )
        self.labels = {side: by_name[name] for side, name in zip(SIDES, names, strict=True)}
        self.movements = list(labels)
        self.moves = [self.movements.index(label) for label in self.labels.values()]
        self.legend = {
            side: own if isinstance(own, str) else f"class {own}" for side, own in self.labels.items()
        }

    def __call__(self, decisions: Decisions) -> list[complex]:
        directions = {label: SIDES[side] for side, label in self.labels.items()}
        pairs = zip(decisions.labels.tolist(), decisions.speed.tolist(), strict=True)
        return [directions.get(label, 0j) * speed for label, speed in pairs]
