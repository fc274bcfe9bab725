"""The tasks, and the only code that tells one from another."""

from emgtorch.data.dataset import Dataset
from emgtorch.heads.base import Head
from emgtorch.tasks.base import Task
from emgtorch.tasks.classification.task import Classification
from emgtorch.tasks.gestures.task import Detection
from emgtorch.tasks.regression.task import Regression

TASKS: dict[str, type[Task]] = {task.name: task for task in (Classification, Regression, Detection)}


def task_for(data: Dataset, head: Head | None = None) -> type[Task]:
    """The task that a data set is usually for, or another that suits it if only that one takes the head."""
    suited = [task for task in TASKS.values() if task.suits(data)]
    return next((task for task in suited if head is not None and task.accepts(head)), suited[0])
