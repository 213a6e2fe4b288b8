"""Turns the rounds' results into a Markdown table and an SVG chart."""

import math
import os
import platform
import re
from dataclasses import dataclass
from html import escape
from pathlib import Path
from statistics import median, quantiles

from drivers import Result
from processes import BenchError
from rows import Figure, Row
from runs import Run

END = "<!-- end -->"
COLOURS = {"pagepool": "#0072b2", "PostgreSQL": "#e69f00", "Berkeley DB": "#cc79a7"}
FLOOR_COLOUR = "#8c8c8c"

Samples = dict[Run, list[Result]]


def system_fact(file: str, name: str) -> str:
    found = re.search(rf"^{name}\s*:\s*(.*)", Path("/proc", file).read_text(), re.MULTILINE)
    return found[1] if found else ""


def machine() -> str:
    processor = system_fact("cpuinfo", "model name") or platform.machine()
    linux = ".".join(platform.release().split(".")[:2])
    return f"{len(os.sched_getaffinity(0))} cores of {processor} with Linux {linux}"


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 999.5 else f"{value:.3g}"


def with_spread(samples: list[float]) -> str:
    """The median, and the range of the middle half."""
    if len(samples) < 2:
        return number(samples[0])
    low, middle, high = map(number, quantiles(samples, method="inclusive"))
    return middle if low == high else f"{middle} ({low} to {high})"


@dataclass(frozen=True)
class Outcome:
    row: Row
    results: Samples

    def samples(self, figure: Figure) -> list[float]:
        return list(map(figure.compute, *(self.results[run] for run in figure.runs)))

    def cell(self, figure: Figure) -> str:
        return f"{number(median(self.samples(figure)))} {figure.unit}"

    def scores(self) -> list[float]:
        """What the target applies to, for each round."""
        ours = self.samples(self.row.ours)
        if not self.row.others:
            return ours
        pairs = zip(ours, min(map(self.samples, self.row.others), key=median), strict=True)
        return [other / own if self.row.speedup else own / other for own, other in pairs]

    def cells(self) -> list[str]:
        row, score = self.row, median(self.scores())
        others = "<br>".join(f"{figure.name}: {self.cell(figure)}" for figure in row.others)
        unit = "times as fast" if row.speedup else "times"
        ratio = f"{with_spread(self.scores())} {unit}" if row.others else ""
        target, met = "", True
        if row.at_least is not None:
            target, met = f"at least {row.at_least:g}", score >= row.at_least
        elif row.at_most is not None:
            target, met = f"at most {row.at_most:g}", score <= row.at_most
        verdict = "" if not target else "yes" if met else "**no**"
        if score > 1.1 * row.ceiling:
            verdict = "unclear"
        return [row.work, self.cell(row.ours), others, ratio, target, verdict]


def table(outcomes: list[Outcome]) -> str:
    heading = ["work", "pagepool", "beside", "ratio", "target", "met"]
    return markdown([heading, *(outcome.cells() for outcome in outcomes)])


def markdown(rows: list[list[str]]) -> str:
    """A table whose first row is its heading."""
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def splice(document: str, text: str, name: str) -> str:
    """Replaces what stands between the markers."""
    marker = f"<!-- {name} -->"
    before, begin, rest = document.partition(marker)
    _, end, after = rest.partition(END)
    if not (begin and end):
        raise BenchError(f"the document needs the lines {marker} and {END}")
    return f"{before}{marker}\n{text}\n{END}{after}"


def fill_in(document: str, method: str, outcomes: list[Outcome]) -> str:
    """Writes the headline rows and the others into their places."""
    headlines = table([outcome for outcome in outcomes if outcome.row.is_headline])
    others = table([outcome for outcome in outcomes if not outcome.row.is_headline])
    return splice(splice(document, f"{method}\n\n{headlines}", "headlines"), others, "other rows")


def timings(outcomes: list[Outcome]) -> dict[str, dict[str, list[float]]]:
    """Each contender's nanoseconds, for each work that we share with a peer or a floor."""
    works: dict[str, dict[str, list[float]]] = {}
    for outcome in outcomes:
        row = outcome.row
        if row.ours.unit == "ns" and row.ours.runs[0].setup.policy == "yaclock":
            for figure in (row.ours, *row.others):
                contenders = works.setdefault(row.work.replace("`", ""), {})
                contenders[figure.name.replace("`", "")] = outcome.samples(figure)
    return works


def chart(outcomes: list[Outcome]) -> str:
    """One panel for each work, each with a linear scale of its own."""
    panel_width, panel_height, label_width, bar_width, line, top = 520, 130, 150, 220, 18, 48
    works = timings(outcomes)
    width, height = 2 * panel_width, top + math.ceil(len(works) / 2) * panel_height

    def text(x: float, y: float, words: str, style: str = "") -> str:
        return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(words)}</text>'

    title = "Nanoseconds per operation (median and range). Each panel has its own scale."
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}"',
        f' viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="11">',
        f'<rect width="{width}" height="{height}" fill="white"/>',
        text(12, 24, title, 'font-size="14"'),
    ]
    for index, (work, contenders) in enumerate(works.items()):
        x, y = 12 + index % 2 * panel_width + label_width, top + index // 2 * panel_height + 12
        parts.append(text(x, y, work, 'font-size="13" font-weight="bold"'))
        scale = bar_width / max(max(samples) for samples in contenders.values())
        for name, samples in contenders.items():
            y += line
            least, greatest = x + min(samples) * scale, x + max(samples) * scale
            parts += [
                text(x - 6, y, name, 'text-anchor="end"'),
                f'<rect x="{x}" y="{y - 11}" width="{median(samples) * scale:.1f}" height="14"',
                f' fill="{COLOURS.get(name, FLOOR_COLOUR)}"/>',
                f'<path d="M{least:.1f} {y - 4}H{greatest:.1f}" stroke="black"/>',
                text(greatest + 5, y, number(median(samples))),
            ]
    return "\n".join([*parts, "</svg>\n"])
