"""Models of any species, as the keys of scenarios."""

import numpy as np

BLOCKS = {"landscape": {"blocks": 4, "block_size": 0.25}, "mesh__size": 0.125}
UNIFORM = {"landscape": {"blocks": 1, "block_size": 1.0}, "mesh__size": 0.5, "design__cells": []}


def species(initial=0.5, diffusivity=0.01, **keys):
    """Keys that no species has are its terms."""
    known = ("taxis", "fence", "fences", "threshold", "reserve", "taxis_epsilon")
    known += ("harvest", "harvest_displaced", "current", "boundary_loss", "preference")
    own = {key: keys.pop(key) for key in known if key in keys}
    return {"initial": initial, "diffusivity": diffusivity, "terms": keys} | own


def random_model(seed, taxis=True):
    """Two to five species with saturating and Ivlev terms, recruits, empty blocks, every kind of
    fence, one that does not move, and triangles that are not Delaunay. The seed sets the numbers;
    only its remainder by 4 sets the terms. An odd one adds harvests, currents and an open coast."""
    random, count = np.random.default_rng(seed), 2 + seed % 4
    names, all_species = ["a", "b", "N", "lambda", "β"][:count], {}

    def number(low, high):
        return float(f"{10 ** random.uniform(low, high):.3g}")

    for s, name in enumerate(names):
        other = names[s - 1]
        meeting = [
            f"-{number(-1, 0)} * {name} * {other} / (1 + h * {name})",
            f"{number(-1, 0)} * {name} * (1 - exp(-{other}))",
            f"{number(-1, 0)} * {other} / (1 + {name}^2)",
        ]
        own = species(
            (random.uniform(0, 1, (4, 4)) * (random.random((4, 4)) > 0.3)).tolist(),
            0 if s == 2 else number(-3.5, -1.5),
            own=f"{number(-1, 0)} * {name} * (r - {name})",
            meeting=meeting[s % 3],
            reserve={"terms": {"own": f"-{number(-1, 0)} * {name}^1.5"}} if s == 1 else {},
        )
        if s != 2 and taxis:
            own["taxis"] = {
                o: number(-2, -1.3) * random.choice([-1, 1]) for o in names[:3] if o != name
            }
            own["taxis_epsilon"] = 1e-3
        if s != 2 and random.random() < 0.7:
            own["fence"] = {
                "gamma_out": number(-1, 2),
                "gamma_in": number(-1, 2),
                "survival": random.random(),
            }
        if seed % 2:
            own |= {"harvest": number(-1.5, -0.5), "harvest_displaced": random.random()}
            own["preference"] = {"formula": f"1 + {number(-1, 0.5)} * y^2"}
            own["reserve"]["preference"] = {"formula": "2 + x"}
            own["boundary_loss"] = number(-1, 1)
        if seed % 2 and (s != 2 or taxis):  # The grid refuses a current without diffusion.
            own["current"] = {"east": number(-2, -1), "north": {"formula": "0.03 * sin(3 * x)"}}
        all_species[name] = own
    parameters = {"h": number(-1, 1), "r": {"formula": "0.5 + x * y"}, "reserve": {"r": 1.5}}
    polygon = [[0.1, 0.13], [0.9, 0.17], [0.3 + 0.4 * random.random(), 0.7]]
    return BLOCKS | {
        "species": all_species,
        "parameters": parameters,
        "design__polygons": [polygon],
        "landscape__open_boundary": [[[0, -1], [2, -1], [2, 2]]] if seed % 2 else None,
    }
