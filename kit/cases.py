"""Two small rigs that many tests use, and what a run on them has said."""

from dataclasses import replace

import numpy as np

from kit import fleets
from kit.parts import Design
from mflqr.operator.words import action_of, arguments_of
from mflqr.supervision.lives import Lives
from mflqr.supervision.messages import Order

CART = Design(*fleets.sampled([[0, 1], [-1, -0.6]], [[0], [4]]), np.array([0.002, 0.05]), 30)
ROOM = Design(np.array([[0.9, 0.08], [0, 0.7]]), np.array([[0], [1.0]]), np.array([0.05, 0.05]), 4)

ROOMS = {
    "fleet": {"agents": 4, "states": "room", "state_setpoints": 21},
    "cost": {"Q": 1, "R": 0.05},
    "start": {"F": -0.2},
    "drift": {"A1": 0.9, "B1": 0.5},
    "learning": {"windows_per_episode": 8, "history": 0, "budget": 1},  # so that the first episode has a gain
    "safety": {"state_max": 30, "margins": False},
    "sim": {"noise": 0.05},
}


def carts(**changes):
    Q, R, start = np.diag([10, 0.3]), np.array([[0.02]]), np.array([[-0.4, -0.5]])
    return fleets.Composed("cart", (), replace(CART, **changes), Q, R, start, np.array([10.0]))


BEST_FOR_CARTS = fleets.lqr(CART.A, CART.B, carts().Q, carts().R)


def rooms(**changes):
    return fleets.Composed(
        "room", (), replace(ROOM, **changes), np.diag([10, 0.1]), np.eye(1), np.array([[-0.1, 0]]), np.inf
    )


def one_of(agents, agent, strength):
    return {"agents": agents, "strengths": np.where(np.arange(agents) == agent, strength, 1.0)[:, None]}


def said(rig, verdict):
    return [line["reason"] for line in rig.journal if line["verdict"] == verdict]


def modes(rig):
    return [change.mode for change in rig.modes]


def order(rig, text):
    """Give it as an operator would, and return the answer."""
    action, words = action_of(text.split())
    lives = Lives(rig.journal)
    rig.sent = rig.feed(Order(action, arguments_of(action, words, rig.loop.setup, lives, lambda: lives), "noon"))
    return rig.answer


def driven_rooms(controller, ticks=3000, until=lambda: False, agents=4, seed=0):
    """The plant of ROOMS under an `mflqr.Controller`. Returns the last inputs."""
    rng, x = np.random.default_rng(seed), np.full((agents, 1), 21.0)
    for _ in range(ticks):
        u = controller.step(x)
        x = 21 + 0.9 * (x - 21) + 0.5 * u + 0.05 * rng.standard_normal(x.shape)
        if until():
            break
    return u
