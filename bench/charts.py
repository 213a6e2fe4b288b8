"""The charts of the experiments."""

from pathlib import Path
from statistics import mean, stdev

import matplotlib
from matplotlib.figure import Figure

import cs186
from queries import Timings

COLOURS = {"clock": "#0072b2", "lru": "#e69f00", "mru": "#009e73", "2q": "#cc79a7"}


def save(figure: Figure, file: Path) -> None:
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "pagepool"}):
        figure.savefig(file, metadata={"Date": None, "Creator": None})


def hit_rates(rates: cs186.HitRates, file: Path) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for panel, title, query in zip(panels, ("third scan", "third join"), (2, 5), strict=True):
        for index, policy in enumerate(cs186.POLICIES):
            heights = [rates[policy, frames][query] for frames in cs186.FRAMES]
            places = [group + (index - 1.5) * 0.2 for group in range(len(heights))]
            bars = panel.bar(places, heights, 0.19, label=policy, color=COLOURS[policy])
            panel.bar_label(bars, [f"{it:.0f}" if it < 99.5 else "" for it in heights], fontsize=8)
        panel.set_xticks(range(len(cs186.FRAMES)), map(str, cs186.FRAMES))
        panel.set(title=title, xlabel="frames", ylim=(0, 110))
    panels[0].set_ylabel("hit rate (%)")
    panels[1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    save(figure, file)


def query_times(timings: Timings, file: Path) -> None:
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    panels = figure.subplots(1, len(timings))
    for panel, ((kind, rows), runs) in zip(panels, timings.items(), strict=True):
        for policy, samples in runs.items():
            times = [sample.milliseconds for sample in samples]
            panel.bar(policy, mean(times), yerr=stdev(times), color=COLOURS[policy], capsize=4)
        panel.set_title(f"{kind}, {rows:,} rows", fontsize=10)
    panels[0].set_ylabel("ms (mean, standard deviation)")
    save(figure, file)
