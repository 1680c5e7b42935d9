"""Run the benchmarks on JAX's default backend, and write JSON, a Markdown table and plots."""

import argparse
import importlib
import json
import os
import pathlib
import platform
import shutil

import jax

from benchmarks import report

SUITES = (
    "kernel",
    "growth",
    "nested",
    "hessian",
    "solver",
    "sparse",
    "large",
    "optimisers",
    "worst_case",
    "tracing",
)
DOCS = pathlib.Path(__file__).parent.parent / "docs"


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"some of {', '.join(SUITES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to try the benchmarks")
    parser.add_argument("--output", type=pathlib.Path, default="benchmarks/output")
    parser.add_argument(
        "--publish", action="store_true", help="rewrite docs/benchmarks.md's tables"
    )
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")
    if options.quick and options.publish:
        parser.error("quick figures are not for the manual")

    jax.config.update("jax_enable_x64", True)
    options.output.mkdir(parents=True, exist_ok=True)
    machine = {
        "device": jax.devices()[0].device_kind,
        "processor": f"{os.cpu_count()} {platform.machine()} cores",
        "python": platform.python_version(),
        "jax": jax.__version__,
    }
    for suite in options.suites or SUITES:
        print(f"\n## {suite}\n\n{report.table([])}")
        figures = []
        for figure in importlib.import_module(f"benchmarks.{suite}").run(options.quick):
            print(report.row(figure), flush=True)
            figures.append(figure)
        records = [figure._asdict() | {"ratio": figure.ratio} for figure in figures]
        results = {"machine": machine, "quick": options.quick, "figures": records}
        (options.output / f"{suite}.json").write_text(json.dumps(results, indent=1))
        plot = report.plot_growth if suite == "growth" else report.plot_ratios
        plot(figures, options.output / f"{suite}.png")
        if options.publish:
            report.fill(DOCS / "benchmarks.md", suite, report.table(figures))
            if suite == "growth":
                shutil.copy(options.output / "growth.png", DOCS / "images")
        jax.clear_caches()


main()
