"""MATLAB exports of Biopac AcqKnowledge, according to the vendor's manual and not to real files.

`data` is (time, channels), and `isi` is the interval between samples, in `isi_units`.
"""

from emgtorch.data.channel_names import default_channel_names
from emgtorch.data.readers.base import Request
from emgtorch.data.readers.contents import Channel, FileContents
from emgtorch.data.readers.matlab.branches import find_branches
from emgtorch.data.readers.timing import SECONDS_PER_UNIT
from emgtorch.data.readers.trees.tree import Tree


def read_biopac(request: Request, tree: Tree) -> FileContents | None:
    """Read an AcqKnowledge export, or return None if the tree is not one."""
    exports = [
        export
        for export in find_branches(request, tree, "data", ["isi", "isi_units"])
        if export["data"].ndim in (1, 2) and export["data"].size and export["isi"].size == 1
    ]
    if not exports:
        return None
    export = exports[request.choose_block(len(exports))]
    data = export["data"]
    rows = [data] if data.ndim == 1 else data if request.transposed else data.T
    interval, unit = float(export["isi"].item()), "".join(export.texts("isi_units"))
    seconds = interval * SECONDS_PER_UNIT.get(unit.lower(), 0)  # A spectrum's interval is in kHz.
    fs = float(f"{1 / seconds:.10g}") if seconds > 0 else None
    labels = export.texts_per_channel(request, "labels", len(rows))
    units = export.texts_per_channel(request, "units", len(rows))
    source = f"the variable {export.path_of('isi')}"
    channels = [
        Channel(labels[k] or name, rows[k], fs, units[k], former_name=name, fs_source=source)
        for k, name in enumerate(default_channel_names(len(rows)))
    ]
    return FileContents(channels, rate_hints=[f"isi = {interval:g} {unit}"])
