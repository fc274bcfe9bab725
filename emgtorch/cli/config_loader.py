"""Hydra's config loader, extended so that the options of the chosen head are settings like any other.

Hydra accepts an override only for a key that the config has, and which keys a head has depends on other
overrides, such as `model=`, `model.head=` and `plugins=`. Hydra 1.3 has no callback or plugin between
composing a config and applying its overrides. But every sweeper and launcher composes through the one loader,
so extending that serves them all, and leaves the overrides as they were typed.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress

from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname  # noqa: PLC2701
from hydra._internal.hydra import Hydra
from hydra._internal.utils import get_args_parser  # noqa: PLC2701
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import DictConfig, open_dict

from emgtorch.cli.head_options import HEAD_KEY, add_head_defaults, prepare_override
from emgtorch.errors import EmgtorchError, EmgtorchWarning
from emgtorch.runtime.terminal import concise_messages


def _is_below(key: str, section: str) -> bool:
    return key.startswith(f"{section}.")


def _concerns_head(override: Override) -> bool:
    return override.key_or_group == HEAD_KEY or _is_below(override.key_or_group, HEAD_KEY)


def _choices_first(overrides: Sequence[Override]) -> list[Override]:
    """Move each option after the choice of its head, which would otherwise discard it. Deletions stay put."""
    keys = ["" if override.is_delete() else override.key_or_group for override in overrides]

    def position(index: int) -> tuple[int, int]:
        choices = [other for other, key in enumerate(keys) if _is_below(keys[index], key)]
        return max([index, *choices]), keys[index].count(".")

    return [overrides[index] for index in sorted(range(len(overrides)), key=position)]


def _record_overrides(config: DictConfig, overrides: Sequence[Override]) -> None:
    """Record the job's overrides in the `hydra` section, as Hydra does for those that it applies."""
    task_overrides = [override for override in overrides if not override.is_hydra_override()]
    config.hydra.overrides.task = [override.input_line for override in task_overrides]
    style = config.hydra.job.config.override_dirname
    config.hydra.job.override_dirname = get_overrides_dirname(
        task_overrides, style.exclude_keys, style.item_sep, style.kv_sep
    )


@contextmanager
def _ignore_mismatch() -> Iterator[None]:
    """Ignore an override that does not suit the head, in the config of a sweep as a whole.

    That config lacks the swept values, so its head may be that of no job. Each job's config is checked later.
    """
    with warnings.catch_warnings(), suppress(EmgtorchError, ConfigCompositionException):
        warnings.simplefilter("ignore", EmgtorchWarning)
        yield


class _HeadAwareLoader(ConfigLoaderImpl):
    """Config loader that applies the overrides of the head last, when the model and plugins are known.

    Args:
        search_path: Where Hydra looks for configs.
        lists_defaults: Whether to add the head's defaults, for display. A job's config omits them, so that it
            equals the config that an earlier release stored for the same job.
    """

    def __init__(self, search_path: ConfigSearchPath, lists_defaults: bool) -> None:
        super().__init__(search_path)
        self.lists_defaults = lists_defaults

    def load_configuration(
        self,
        config_name: str | None,
        overrides: list[str],
        run_mode: RunMode,
        from_shell: bool = True,
        validate_sweep_overrides: bool = True,
    ) -> DictConfig:
        parsed = OverridesParser.create().parse_overrides(overrides)
        if validate_sweep_overrides:
            self.validate_sweep_overrides_legal(parsed, run_mode, from_shell)
        others = [str(override.input_line) for override in parsed if not _concerns_head(override)]
        config = super().load_configuration(
            config_name, others, run_mode, from_shell, validate_sweep_overrides=False
        )
        _record_overrides(config, parsed)
        head_overrides = [item for item in parsed if _concerns_head(item) and not item.is_sweep_override()]
        if not isinstance(config.get("model"), DictConfig):  # The job reports this.
            return config
        was_chosen = any(override.key_or_group == HEAD_KEY for override in head_overrides)
        with concise_messages(exits=False), open_dict(config.model):
            for override in _choices_first(head_overrides):
                with _ignore_mismatch() if run_mode == RunMode.MULTIRUN else nullcontext():
                    prepare_override(config, override, was_chosen)
                    self._apply_overrides_to_config([override], config)
            if self.lists_defaults:
                add_head_defaults(config)
        return config


class _HeadAwareGlobalHydra(GlobalHydra):
    """Hydra's global state, which exchanges the config loader when `hydra.main` registers its instance."""

    def initialize(self, hydra: Hydra) -> None:
        lists_defaults = get_args_parser().parse_args().cfg in ("job", "all")
        hydra.config_loader = _HeadAwareLoader(hydra.config_loader.get_search_path(), lists_defaults)
        super().initialize(hydra)


@contextmanager
def head_aware_loader() -> Iterator[None]:
    """Make `hydra.main` accept the chosen head's options as overrides, and list them for `--cfg job`."""
    previous = GlobalHydra.instance()
    GlobalHydra.set_instance(_HeadAwareGlobalHydra())
    try:
        yield
    finally:
        GlobalHydra.set_instance(previous)
