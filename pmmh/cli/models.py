"""`pmmh models`."""

from argparse import Namespace

from pmmh.model import builtin_names, builtin_text, model_text


def run(given: Namespace) -> None:
    if given.name is not None:
        print(model_text(given.name), end="")
        return
    width = max(map(len, builtin_names()))
    for name in builtin_names():
        purpose = builtin_text(name).splitlines()[0].removeprefix("# ")
        print(f"{name:<{width}}  {purpose}")
