"""Recognition of the MATLAB exports of recording software."""

from emgtorch.data.readers.base import Request
from emgtorch.data.readers.contents import FileContents
from emgtorch.data.readers.matlab.biopac import read_biopac
from emgtorch.data.readers.matlab.labchart import read_labchart
from emgtorch.data.readers.matlab.qualisys import read_qualisys
from emgtorch.data.readers.matlab.shimmer import read_shimmer
from emgtorch.data.readers.trees.labels import find_labels
from emgtorch.data.readers.trees.search import TreeSearch
from emgtorch.data.readers.trees.signals import TrialSource
from emgtorch.data.readers.trees.tree import Tree

_EXPORTS = {
    "labchart": read_labchart,
    "biopac": read_biopac,
    "qualisys": read_qualisys,
    "shimmer": read_shimmer,
}


def read_export(request: Request, tree: Tree) -> FileContents | None:
    """Read a MATLAB file by the layout of the software that exported it.

    Args:
        request: The request for the file.
        tree: The file's arrays by dotted path.

    Returns:
        The contents of the selected block. None if no layout fits the arrays that `variable` selects, or if
        `vendor` is "plain" or `samples_per_row` is set, which both ask for the arrays as they are.
    """
    if request.vendor == "plain" or request.samples_per_row is not None:
        return None
    for vendor, read in _EXPORTS.items():
        if (contents := read(request, tree)) is not None:
            request.note_guess(f"the layout is {vendor}", "vendor")
            # No export has class labels, but a user may have added a variable with one for each sample.
            channels, root = contents.channels, TrialSource([""], are_columns=False)
            labels = find_labels(
                TreeSearch(request, tree), root, channels, len(channels[0].values), trial_index=0, n_trials=1
            )
            return contents._replace(labels=labels)
    return None
