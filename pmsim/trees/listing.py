"""Joins the tracks at an output to that output's halos."""

import numpy as np

from ..halos.catalogue import Halos
from ..halos.subhalos import Subhalos
from ..parallel.route import Lookup, sort_across
from ..particles.matter import wrap
from .history import concentration_factors, half_mass_time
from .satellites import circular_velocity
from .tracker import TrackFiles
from .tracks import Fate, has_own_halo, is_central


def subhalos_at(files: TrackFiles, steps_done: int, halos: Halos) -> Subhalos:
    """This rank's share of the subhalos. `halos` is its share of those at the same time."""
    comm = halos.team.comm
    tracks = files.listed(comm, steps_done)
    # Positive floats sort as their bits do.
    keys = np.column_stack([-tracks["m_peak"].copy().view(np.int32), tracks["id"]])
    _, tracks = sort_across(comm, keys, tracks)
    first_ids = halos.columns["first_id"]
    rows = comm.sum_before(len(first_ids)) + np.arange(len(first_ids))
    z_infall = np.where(has_own_halo(tracks), halos.redshift, 1 / tracks["a_own"] - 1)
    columns = {
        "track_id": tracks["id"],
        "position": wrap(tracks["position"].astype(float), halos.box_size),
        "velocity": tracks["velocity"].astype(float),
        "is_central": is_central(tracks),
        "host": Lookup(comm, first_ids, rows).find(tracks["host"], -1),
        "mass": tracks["mass"].astype(float),
        "mass_is_modelled": ~has_own_halo(tracks),
        "v_max": circular_velocity(tracks).astype(float),
        "m_peak": tracks["m_peak"].astype(float),
        "v_peak": tracks["v_peak"].astype(float),
        "m_infall": tracks["m_own"].astype(float),
        "z_infall": z_infall.astype(float),
        "z_half": 1 / half_mass_time(tracks) - 1,
        "peak_members": tracks["peak_members"].astype(np.int64),
        "core_id": tracks["tracers"][:, 0],
    }
    config = files.plan.config
    header = halos.cosmology.known | halos.origin | config.trees.model_dump()
    header |= {"box_size": halos.box_size, "redshift": halos.redshift}
    header |= {"particle_mass": files.particle_mass, "snap_num": steps_done - 1}
    return Subhalos(columns, halos.team, header, distributed=True)


def with_histories(files: TrackFiles, steps_done: int, halos: Halos) -> Halos:
    """The halos, with concentrations that follow their histories where none could be measured."""
    columns = halos.columns
    if "concentration" not in columns:
        return halos
    comm = halos.team.comm
    tracks = files.read(comm, steps_done)
    tracks = tracks[has_own_halo(tracks) & (tracks["fate"] == Fate.ALIVE)]
    tracks = tracks[tracks["members"] >= halos.settings.min_members]
    factors = Lookup(comm, tracks["host"], concentration_factors(comm, tracks))
    scattered = columns["concentration"] * factors.find(columns["first_id"], 1.0)
    is_measured = columns["concentration_is_measured"]
    return halos.replaced(concentration=np.where(is_measured, columns["concentration"], scattered))
