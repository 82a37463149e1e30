"""Simulate referrals.csv: children followed for symptom counts, half of them sampled because they were referred.

In the population, log E[symptoms] = 0.3 - 0.5 girl - 0.1 time + 0.05 girl * time.
"""

from pathlib import Path

from pysor import simulate


def main() -> None:
    children = simulate.panel(50_000, visits=[4, 5, 6], seed=1, girl=0.5)
    population = simulate.Population(
        children,
        "symptoms ~ girl * time",
        [0.3, -0.5, -0.1, 0.05],
        family="poisson",
        correlation=0.4,
        marker="plogis(-3.5 + 1.0 * symptoms)",
        z="referred",
    )
    sample = simulate.EAVS(400, by="girl").draw(population, seed=1)
    sample = sample.round({"ratio": 3, "pi0": 6})
    sample.to_csv(Path(__file__).with_name("referrals.csv"), index=False, lineterminator="\n")


if __name__ == "__main__":
    main()
