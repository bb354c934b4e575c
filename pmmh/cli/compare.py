"""`pmmh compare`."""

from argparse import Namespace

from pmmh import plots
from pmmh.analysis.studies.comparison import compare_proposals
from pmmh.analysis.studies.comparison_file import save_comparison
from pmmh.arguments import seed_number
from pmmh.cli import inputs, outputs
from pmmh.cli.console import INTERRUPTED, say

_FIGURES = (plots.efficiency, plots.posteriors, plots.filter_ess)


def run(given: Namespace) -> int:
    model = inputs.model_of(given)
    data = inputs.data_of(given, model)
    options = inputs.sampling_options(given) | inputs.flags(given, "proposals", "budget")
    csv, whole = given.out / "comparison.csv", given.out / "comparison.nc"
    figures = {given.out / f"{plot.__name__}.png": plot for plot in _FIGURES}
    outputs.claim([csv, whole, *figures], given.overwrite)
    seed = seed_number(given.seed)
    with inputs.executor_of(given) as executor:
        table = compare_proposals(model, data, executor=executor, seed=seed, **options)

    save_comparison(table, whole)
    plain = table.drop(columns="run")
    outputs.save_table(plain, csv, index=True)
    shown = plain.drop(columns="note").rename(columns={"log_likelihood_variance": "variance"})
    shown = shown.astype({"particles": float})
    shown["agrees"] = table["agrees"].map({True: "yes", False: "no"}, na_action="ignore")
    outputs.print_table(shown.reset_index(), index=False)
    for proposal, note in table["note"].items():
        if note:
            print(f"{proposal}: {note}")
    for path, plot in figures.items():
        try:
            outputs.save_figure(plot(table), path)
        except ValueError as error:  # no row got far enough
            path.unlink(missing_ok=True)
            say(f"warning: {path.name} was not drawn. {error}")
    say(f"Wrote {csv}, {whole} and the figures, with seed {seed}.")
    return INTERRUPTED if (table["status"] == "interrupted").any() else 0
