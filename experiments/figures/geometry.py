"""The two geometric illustrations. Their chords come from the library's ray pass."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy.spatial import ConvexHull, HalfspaceIntersection

from hisrd._for_paper import Chords, Lines, intersect, unit_columns
from hisrd_output.style import BLACK, BLUE, RED, SKY


def _chords(normals: np.ndarray, levels: np.ndarray, starts: np.ndarray, directions: np.ndarray) -> Chords:
    lines = Lines(normals, directions, normals, starts, np.ones(starts.shape[1]))
    return intersect(lines, np.full(len(levels), -np.inf), levels)


def _vertices(normals: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return HalfspaceIntersection(
        np.column_stack([normals, -levels]), np.zeros(normals.shape[1])
    ).intersections


def _on_sphere(count: int) -> np.ndarray:
    height, angle = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.array([np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height])


def standard_and_hybrid() -> Figure:
    normals, levels = np.ascontiguousarray(_on_sphere(11).T), 1.5 + 0.15 * np.cos(2.0 * np.arange(11))
    corners, faces = _vertices(normals, levels), []
    for normal, level in zip(normals, levels, strict=True):
        face = corners[np.isclose(corners @ normal, level)]
        outline = ConvexHull(face @ np.linalg.svd(normal[None])[2][1:].T).vertices
        # Matplotlib fills up shorter outlines with uninitialised numbers, so each repeats its last corner.
        faces.append(face[np.pad(outline, (0, len(normals) - len(outline)), mode="edge")])
    count = 22
    angles, heights = np.pi * (3 - np.sqrt(5)) * np.arange(count), np.linspace(-1.3, 1.3, count)
    panels = {
        "SRD: rays in all three dimensions": (np.zeros((3, count)), _on_sphere(count)),
        "hiSRD: rays in $x, y$, and samples in $z$": (
            np.outer([0, 0, 1], heights),
            np.array([np.cos(angles), np.sin(angles), np.zeros(count)]),
        ),
    }
    figure = Figure((7.2, 3.6))
    for number, (title, (starts, directions)) in enumerate(panels.items(), 1):
        axes: Any = figure.add_subplot(
            1, 2, number, projection="3d", computed_zorder=False, elev=14, azim=-58
        )
        axes.add_collection3d(
            Poly3DCollection(faces, facecolor=(SKY, 0.12), edgecolor=(BLUE, 0.45), linewidth=0.6)
        )
        ends = starts + _chords(normals, levels, starts, directions).exit * directions
        for start, end in zip(starts.T, ends.T, strict=True):
            axes.plot(*np.array([start, end]).T, color=BLACK, linewidth=0.8)
        axes.scatter(*ends, color=BLUE, s=9, depthshade=False, zorder=5)
        axes.scatter(*starts, color=RED, s=9, depthshade=False, zorder=6)
        origin = np.array([-1.5, -1.9, -1.7])
        for name, step in zip("xyz", 0.6 * np.eye(3), strict=True):
            axes.quiver(*origin, *step, color=BLACK, linewidth=0.7)
            axes.text(*(origin + 1.3 * step), f"${name}$", ha="center", va="center")
        axes.set(xlim=(-2, 2), ylim=(-2, 2), zlim=(-2, 2), title=title)
        axes.set_box_aspect((1, 1, 1), zoom=1.4)
        axes.set_axis_off()
    return figure


def three_rays() -> Figure:
    angles = np.radians([8, 78, 150, 215, 283])
    normals, levels = np.column_stack([np.cos(angles), np.sin(angles)]), np.array([1.7, 1.2, 1.6, 1.7, 1.2])
    starts = np.array([[-2.7, 0.1], [-0.1, -0.45], [2.75, 0.2]]).T
    directions = unit_columns(np.array([[1.0, 0.2], [1.0, -0.14], [-0.5, 0.85]]).T)
    chords = _chords(normals, levels, starts, directions)
    figure = Figure((5.0, 3.7))
    axes = figure.subplots()
    for normal, level in zip(normals, levels, strict=True):
        along = 9 * np.array([-normal[1], normal[0]])
        edge = level * normal + np.array([along, -along])
        axes.fill(*np.vstack([edge, edge[::-1] + 9 * normal]).T, color=SKY, alpha=0.22, linewidth=0)
        axes.plot(*edge.T, color=BLUE, linewidth=0.7)
    for i, (start, direction, length) in enumerate(zip(starts.T, directions.T, (5.3, 2.9, 2.1), strict=True)):
        axes.annotate(
            "",
            start + length * direction,
            start,
            arrowprops={"arrowstyle": "-|>", "color": BLACK, "shrinkA": 0},
        )
        axes.plot(*start, "o", color=BLACK, markersize=5, zorder=4)
        axes.annotate(rf"$\tilde\xi_{i + 1}$", start, (-8, -15), textcoords="offset points")
        axes.annotate(f"$v_{i + 1}$", start + length * direction, (0, 5), textcoords="offset points")
        entry, exit = max(chords.entry[i], 0.0), chords.exit[i]
        if entry < exit:
            ends = start + np.outer([entry, exit], direction)
            axes.plot(*ends.T, "-o", color=RED, linewidth=2.4, markersize=4, zorder=3.5)
            labels = (
                r"$\tilde\rho_{\mathrm{in}}" + ("$" if entry else " = 0$"),
                r"$\tilde\rho_{\mathrm{out}}$",
            )
            offsets = ((3, -13) if entry else (-12, 8), (-23, -14) if entry else (-19, 8))
            for label, end, offset in zip(labels, ends, offsets, strict=True):
                axes.annotate(label, end, offset, textcoords="offset points", color=RED)
    axes.text(-1.0, -0.55, "feasible\nset", ha="center", va="center", style="italic")
    axes.set(xlim=(-3.2, 3.2), ylim=(-2.2, 2.4), aspect="equal", xticks=[], yticks=[])
    return figure
