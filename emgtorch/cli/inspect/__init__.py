"""`emgtorch inspect`: describe a file or a folder of recordings, and report signal-quality problems."""

from argparse import Namespace

from emgtorch.cli.arguments import check_outputs
from emgtorch.cli.inspect.draft import check_draft_path
from emgtorch.cli.inspect.file import show_file
from emgtorch.cli.inspect.folder import show_folder
from emgtorch.plotting import figures, signal_figures


def run(options: Namespace) -> None:
    """Describe a file or a folder. The plot of a folder shows its first recording."""
    check_outputs(options)
    check_draft_path(options)
    recording = show_folder(options) if options.path.is_dir() else show_file(options)
    if options.plot:
        figures.save(signal_figures.plot_signal_and_spectrum(recording), options.plot, options.overwrite)
