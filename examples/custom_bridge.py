"""Write a proposal of your own, and race it against the built-in ones."""

from pathlib import Path

import pmmh


class Lindstrom(pmmh.Bridge):
    """Lindström (2012): the modified diffusion bridge, with less trust in a distant guess."""

    def __init__(self, gamma: float) -> None:
        self.gamma = gamma
        self.name = f"lindstrom({gamma:g})"

    def lookahead(self, step: pmmh.Step) -> pmmh.Lookahead:
        tau = step.time_left
        spread = tau + self.gamma * tau**2 / step.dt
        return pmmh.Lookahead(shift=tau * step.drift, covariance=spread * step.volatility)


if __name__ == "__main__":
    model = pmmh.load_model("lotka_volterra").replace(parameters={"noise": 1})
    data = pmmh.read_data(Path(__file__).parent / "data" / "lv_sd1.csv").head(20)
    proposals = ["mdb", Lindstrom(0.01), Lindstrom(0.1), "rb-lna"]
    print(pmmh.compare_proposals(model, data, proposals, seed=1).round(2).to_string())
