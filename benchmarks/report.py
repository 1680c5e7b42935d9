"""Figures as Markdown tables and as plots."""

import matplotlib.pyplot as plt


def _time(seconds):
    if seconds is None:
        return ""
    unit, factor = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * factor:.3g} {unit}"


def row(figure):
    peer = ratio = ""
    if figure.ratio is not None:
        peer = f"{figure.peer}: {_time(figure.peer_seconds)}"
        ratio = f"{figure.ratio:.3g} × " + ("the time" if figure.cost else "the speed")
    cells = figure.case, _time(figure.seconds), _time(figure.first_call), peer, ratio
    return f"| {' | '.join((*cells, figure.note))} |"


def table(figures):
    head = "| case | warm | first call | peer | ratio | note |\n" + "|---" * 6 + "|"
    return "\n".join([head, *map(row, figures)])


def fill(page, name, text):
    """Replace what stands between the page's markers for `name`."""
    start, end = f"<!-- {name} -->", "<!-- end -->"
    before, rest = page.read_text().split(start)
    _, after = rest.split(end, 1)
    page.write_text(f"{before}{start}\n\n{text}\n\n{end}{after}")


def plot_ratios(figures, path):
    figures = [figure for figure in figures if figure.ratio is not None][::-1]
    drawing, ax = plt.subplots(figsize=(9, 1 + 0.25 * len(figures)), layout="constrained")
    labels = [f"{figure.case} / {figure.peer}".replace("`", "") for figure in figures]
    ax.plot([figure.peer_seconds / figure.seconds for figure in figures], labels, "o")
    ax.axvline(1, color="grey")
    ax.set(xscale="log", xlabel="the peer's time over ours")
    drawing.savefig(path, dpi=100)
    plt.close(drawing)


def plot_growth(figures, path):
    sweeps = {}
    for figure in figures:
        name, size = figure.case.split(" = ")
        sweeps.setdefault(name, []).append((int(size), figure.seconds, figure.peer_seconds))
    drawing, axes = plt.subplots(
        1, len(sweeps), figsize=(10, 2.8), sharey=True, layout="constrained"
    )
    for ax, (name, points) in zip(axes, sweeps.items(), strict=True):
        sizes, ours, plain = zip(*points, strict=True)
        ax.loglog(sizes, ours, "o-", label="batch_decompose")
        ax.loglog(sizes, plain, "s--", label="plain gradient")
        ax.set(xlabel=name)
        ax.set_xticks(sizes, map(str, sizes))
        ax.minorticks_off()
    axes[0].set(ylabel="seconds")
    axes[0].legend()
    drawing.savefig(path, dpi=100)
    plt.close(drawing)
