"""Two tasks for CalculiX, in millimetres, newtons and tonnes. Moduli are given in GPa."""

import itertools

import numpy as np

import gibbspde as gp

# An L in plane stress, of squares of 10 mm: a leg along the wall, and an arm from its top.
SQUARES = [(0, j) for j in range(4)] + [(i, 3) for i in range(1, 8)]
AROUND = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]
GAUGES, LOAD, LEVER = np.arange(20, 81, 5), 100.0, 40.0
BRICK = [(*AROUND[k], z) for part in (range(4), range(4, 8)) for z in (0, 2) for k in part]
BRICK += [(*corner, 1) for corner in AROUND[:4]]
LENGTH, WIDTH, THICKNESS, DENSITY, MODES = 120.0, 40.0, 3.0, 2.7e-9, 10


def mesh(cells, local, steps, kind):
    """The cards of quadratic elements, and each node's number by its place in half steps."""
    numbers = {}
    elements = [
        [numbers.setdefault(tuple(2 * np.array(cell) + at), len(numbers) + 1) for at in local]
        for cell in cells
    ]
    cards = ["*NODE, NSET=ALL"]
    cards += [", ".join(map(str, [n, *np.multiply(at, steps) / 2])) for at, n in numbers.items()]
    cards += [f"*ELEMENT, TYPE={kind}, ELSET=BODY"]
    for number, nodes in enumerate(elements, 1):
        lines = filter(None, [[number, *nodes[:15]], nodes[15:]])
        cards.append(",\n".join(", ".join(map(str, line)) for line in lines))
    return cards, numbers


def write_bracket(folder, xi):
    """A pin holds the foot of the leg, and a bolt of stiffness xi[1] (kN/mm) its top."""
    cards, node = mesh(SQUARES, AROUND, 10, "CPS8")
    cards += ["*ELEMENT, TYPE=SPRING1, ELSET=BOLT", f"99, {node[0, 8]}"]
    cards += ["*SPRING, ELSET=BOLT", "1", f"{1e3 * xi[1]:.12e}"]
    cards += ["*NSET, NSET=GAUGES", *(str(node[x // 5, 8]) for x in GAUGES)]
    cards += ["*MATERIAL, NAME=METAL", "*ELASTIC", f"{1e3 * xi[0]:.12e}, 0.3"]
    cards += ["*SOLID SECTION, ELSET=BODY, MATERIAL=METAL", "5.0"]
    cards += ["*BOUNDARY", f"{node[0, 0]}, 1, 2", "*STEP", "*STATIC"]
    cards += ["*CLOAD", f"{node[16, 8]}, 2, {-LOAD}", "*NODE PRINT, NSET=GAUGES", "U", "*END STEP"]
    (folder / "job.inp").write_text("\n".join(cards) + "\n")


def read_bracket(folder):
    return np.sort(-np.loadtxt(folder / "job.dat", skiprows=3)[:, 2])


def write_plate(folder, xi):
    """A plate that is clamped at one end, with the modulus xi[0] and Poisson's ratio xi[1]."""
    cells = itertools.product(range(6), range(2), range(1))
    cards, node = mesh(cells, BRICK, [LENGTH / 6, WIDTH / 2, THICKNESS], "C3D20R")
    cards += ["*MATERIAL, NAME=METAL", "*ELASTIC", f"{1e3 * xi[0]:.12e}, {xi[1]:.12e}"]
    cards += ["*DENSITY", str(DENSITY), "*SOLID SECTION, ELSET=BODY, MATERIAL=METAL"]
    cards += ["*BOUNDARY", *(f"{n}, 1, 3" for at, n in node.items() if at[0] == 0)]
    cards += ["*STEP", "*FREQUENCY", str(MODES), "*END STEP"]
    (folder / "job.inp").write_text("\n".join(cards) + "\n")


def read_plate(folder):
    """The logarithms of the natural frequencies in Hz."""
    rows = [line.split() for line in (folder / "job.dat").read_text().splitlines()]
    return np.log([float(row[3]) for row in rows if len(row) == 5 and row[0].isdigit()][:MODES])


def bracket(**options):
    return gp.ProgramModel(["ccx", "job"], write_bracket, read_bracket, **options)


def plate(**options):
    return gp.ProgramModel(["ccx", "job"], write_plate, read_plate, **options)
