"""The experiment that compares saved fits of the same data."""

from itertools import pairwise
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from fenrir_torch.io import load_result
from fenrir_torch.io.fits import results
from fenrir_torch.io.fits.report import Report
from fenrir_torch.io.settings.columns import as_name

FILES = TABLE, PAGE = ("comparison.csv", "comparison.html")

_KEYS = ("experiment", "fits", "nested", "output", "overwrite")


def run(config: DictConfig, folder: Path) -> None:
    from fenrir_torch.inference import compare

    for override in HydraConfig.get().overrides.task if HydraConfig.initialized() else ():
        if override.lstrip("+~").partition("=")[0].partition(".")[0] not in _KEYS:
            raise ValueError(f"{override} has no effect on a comparison, which takes {', '.join(_KEYS[1:])}")
    settings: Any = OmegaConf.to_container(config, resolve=True)
    for key in ("nested", "overwrite"):
        if not isinstance(settings[key], bool):
            raise ValueError(f"{key} must be true or false, got {settings[key]!r}")
    fits = {name: load_result(path) for name, path in _paths(settings["fits"]).items()}
    results.check_folder(folder, overwrite=settings["overwrite"], files=FILES)
    table = compare(fits).rename_axis("model").reset_index()
    remarks = [f"{name} did not converge." for name, result in fits.items() if not result.converged]
    if settings["nested"]:
        remarks += _tests(fits)

    page = Report("Comparison of fits")
    page.table(table)
    for remark in remarks:
        page.paragraph(remark)
    for name, result in fits.items():
        page.heading(name)
        page.markup(result._repr_html_())
    folder.mkdir(parents=True, exist_ok=True)
    results.save_table(folder / TABLE, table)
    results.save_text(folder / PAGE, str(page))
    print(table.to_string(index=False, float_format="{:.5g}".format), *remarks, sep="\n")
    print(f"Wrote {', '.join(FILES)} to {folder}")


def _paths(setting: Any) -> dict[str, str]:
    if isinstance(setting, list):
        setting = {as_name(path, "fits"): path for path in setting}
    if not isinstance(setting, dict) or len(setting) < 2:
        raise ValueError("fits must name two or more output folders or saved fits: 'fits=[first,second]'")
    return {as_name(name, "fits"): as_name(path, "fits") for name, path in setting.items()}


def _tests(fits: dict[str, Any]) -> list[str]:
    """Of each fit against the next."""
    from fenrir_torch.inference import likelihood_ratio_test

    lines = []
    for smaller, larger in pairwise(fits):
        try:
            test = likelihood_ratio_test(fits[smaller], fits[larger])
        except ValueError as error:
            raise ValueError(
                f"nested=true takes {smaller} as smaller and {larger} as larger: {error}"
            ) from error
        numbers = (
            f"χ² = {test.statistic:.4g}, degrees of freedom {test.degrees_of_freedom}, p = {test.p_value:.3g}"
        )
        lines.append(f"Likelihood ratio of {smaller} within {larger}: {numbers}. {test.note}".rstrip())
    return lines
