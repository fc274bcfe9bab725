"""The tasks, and the only code that tells one from another."""

from emgtorch.data.dataset import Dataset
from emgtorch.tasks.base import Task
from emgtorch.tasks.classification.task import Classification
from emgtorch.tasks.regression.task import Regression

TASKS: dict[str, type[Task]] = {task.name: task for task in (Classification, Regression)}


def task_for(data: Dataset) -> type[Task]:
    """The task that a data set is usually for."""
    return next(task for task in TASKS.values() if task.suits(data))
