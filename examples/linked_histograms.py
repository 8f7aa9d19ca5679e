"""Linked histograms over a file of your own: drag a range on one, and the others follow.

    pip install . bokeh
    python examples/linked_histograms.py flights.parquet [COLUMN]...

Each move of the mouse is a query for every other histogram. A click clears that range.
"""

import argparse
import math
import time
from dataclasses import dataclass
from functools import partial
from typing import Any

from bokeh.document import Document
from bokeh.events import SelectionGeometry, Tap
from bokeh.layouts import column, gridplot
from bokeh.models import BoxSelectTool, ColumnDataSource, NumeralTickFormatter
from bokeh.models.annotations.geometry import BoxAnnotation
from bokeh.models.widgets.markups import Div
from bokeh.plotting import figure
from bokeh.server.server import Server

import knapdb

BINS = 50
MAX_COLUMNS = 6

Ranges = dict[str, tuple[float, float]]


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


@dataclass(frozen=True)
class Axis:
    """Equal bins over one column, without its outliers."""

    name: str
    low: float
    width: float
    is_whole: bool

    def counts(self, db: knapdb.Connection, ranges: Ranges) -> list[int]:
        """The rows in each bin that are within the other columns' ranges."""
        others = {name: ends for name, ends in ranges.items() if name != self.name}
        where = " AND ".join(["true", *(f"{quoted(name)} BETWEEN ? AND ?" for name in others)])
        rows = db.sql(
            f"SELECT floor((CAST({quoted(self.name)} AS DOUBLE) - ?) / ?) AS bin, count(*)"
            f" FROM t WHERE {where} GROUP BY 1",
            [self.low, self.width, *(end for ends in others.values() for end in ends)],
        )
        found = {number: count for number, count in rows if number is not None}
        return [found.get(number, 0) for number in range(BINS)]


def find_axes(db: knapdb.Connection, names: list[str]) -> list[Axis]:
    """One for each numeric column among `names`, or among all."""
    axes: list[Axis] = []
    selected = ", ".join(map(quoted, names)) or "*"
    for name, kind, *_ in db.sql(f"SELECT {selected} FROM t LIMIT 0").description or []:
        if kind == knapdb.NUMBER and len(axes) < max(len(names), MAX_COLUMNS):
            value = f"CAST({quoted(name)} AS DOUBLE)"
            [(low, high)] = db.sql(
                f"SELECT approx_percentile_cont({value}, 0.001), approx_percentile_cont({value}, 0.999)"
                f" FROM t WHERE abs({value}) < 1e300"
            )
            if low is not None and "Int" in kind:
                axes.append(Axis(name, math.floor(low), math.ceil((high - low + 2) / BINS), True))
            elif low is not None:
                axes.append(Axis(name, low, (high - low) / BINS or 1.0, False))
    return axes


def draw(db: knapdb.Connection, axes: list[Axis], document: Document) -> None:
    """Fills one browser tab."""
    ranges: Ranges = {}
    status = Div(text="Drag across a histogram. Click it to clear the range.", css_classes=["status"])
    sources = {axis: ColumnDataSource() for axis in axes}

    def refresh(dragged: Axis) -> None:
        began = time.perf_counter()
        others = [axis for axis in axes if axis != dragged]
        for axis in others:
            sources[axis].data["rows"] = axis.counts(db, ranges)
        where = " AND ".join(["true", *(f"{quoted(name)} BETWEEN ? AND ?" for name in ranges)])
        [(rows,)] = db.sql(
            f"SELECT count(*) FROM t WHERE {where}", [end for ends in ranges.values() for end in ends]
        )
        status.text = (
            f"{rows:,} rows, {len(others) + 1} queries in {(time.perf_counter() - began) * 1e3:.1f} ms"
        )

    def select(axis: Axis, shade: BoxAnnotation, event: Any) -> None:
        low, high = sorted([event.geometry["x0"], event.geometry["x1"]])
        shade.update(left=low, right=high, visible=True)
        ranges[axis.name] = (math.ceil(low), math.floor(high)) if axis.is_whole else (low, high)
        refresh(axis)

    def clear(axis: Axis, shade: BoxAnnotation, _event: Any) -> None:
        shade.visible = False
        ranges.pop(axis.name, None)
        refresh(axis)

    def histogram(axis: Axis) -> figure:
        middles = [axis.low + (number + 0.5) * axis.width for number in range(BINS)]
        sources[axis].data = {"middle": middles, "rows": axis.counts(db, ranges)}
        plot = figure(title=axis.name.replace("$$", "$ $"), width=520, height=280, tools="")
        plot.vbar(x="middle", top="rows", width=axis.width * 0.9, source=sources[axis])
        plot.yaxis.formatter = NumeralTickFormatter(format="0,0")
        tool = BoxSelectTool(dimensions="width", continuous=True, renderers=[])
        shade = BoxAnnotation(visible=False, fill_color="orange", fill_alpha=0.2)
        plot.add_tools(tool)
        plot.add_layout(shade)
        plot.toolbar.active_drag = tool
        plot.on_event(SelectionGeometry, partial(select, axis, shade))
        plot.on_event(Tap, partial(clear, axis, shade))
        return plot

    document.title = "KnapDB"
    document.add_root(
        column(status, gridplot([histogram(axis) for axis in axes], ncols=2, toolbar_location=None))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", help="any file, folder or glob that KnapDB reads")
    parser.add_argument("columns", nargs="*", help=f"default: the first {MAX_COLUMNS} numeric ones")
    parser.add_argument("--port", type=int, default=5006)
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    args = parser.parse_args()

    db = knapdb.connect()
    try:
        db.register("t", args.file)
        axes = find_axes(db, args.columns)
    except knapdb.Error as error:
        raise SystemExit(f"error: {error}") from error
    if len(axes) < 2:
        raise SystemExit("error: it takes two numeric columns to link")
    server = Server(lambda document: draw(db, axes, document), address="127.0.0.1", port=args.port)
    server.start()
    print(f"http://localhost:{server.port}/", flush=True)
    if not args.no_browser:
        server.show("/")
    server.run_until_shutdown()


if __name__ == "__main__":
    main()
