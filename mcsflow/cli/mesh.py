"""`mcsflow mesh` fills a geometry with tetrahedra."""

from argparse import Namespace
from dataclasses import fields

from mpi4py import MPI

from mcsflow.backend.progress import log
from mcsflow.common.files import writable
from mcsflow.common.parallel import on_root
from mcsflow.meshes.info import mesh_info
from mcsflow.meshes.load import load_mesh
from mcsflow.meshing.geometry import write_mesh
from mcsflow.meshing.regions import Ball, Box
from mcsflow.meshing.request import Request


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    request = _request(arguments)
    target = comm.bcast(on_root(comm, lambda: writable(arguments.output, (".msh",))))
    log.info("meshing %s", arguments.geometry)
    for message in on_root(comm, lambda: write_mesh(arguments.geometry, request, target)) or ():
        log.warning("warning: %s", message)
    text = mesh_info(load_mesh(target, curved=arguments.curved, comm=comm))
    if comm.rank == 0:
        print(text, flush=True)


def _request(arguments: Namespace) -> Request:
    given = {field.name: getattr(arguments, field.name) for field in fields(Request)}
    given["cut"] = [(plane[:3], plane[3:]) for plane in arguments.cut or ()]
    given["refine"] = {_where(kind, parts): size for kind, parts, size in arguments.refine or ()}
    if arguments.walls:
        given["walls"] = [key.strip() for word in arguments.walls for key in word.split(",")]
    return Request(**{name: value for name, value in given.items() if value is not None})


def _where(kind: str, parts: tuple) -> Box | Ball | tuple:
    if kind == "box":
        return Box(parts[:3], parts[3:])
    return Ball(parts[:3], parts[3]) if kind == "ball" else parts
