"""The keys under which a checkpoint has the kernel's state. A test checks that no attribute lacks one."""

from mflqr.kernel import state, steering
from mflqr.kernel.plan import FleetPlan, Steps
from mflqr.store.records import Listed, Numbered, Record

STEPS = Record(Steps, ("ticks", "values"))
PLAN = Record(FleetPlan, (), dict.fromkeys(("total_min", "total_max", "total_target", "price", "d"), STEPS))

STILLNESS = Record(
    state.StillnessState, ("repeats", "last", "before", "settled", "stuck", "longest", "largest", "moves")
)
HEALTH = Record(
    state.HealthState,
    ("far_ticks", "far", "ticks_outside", "ticks_to_recover", "first_excess", "allowed_excess", "lost", "signal"),
    {"readings": STILLNESS, "reports": STILLNESS},
)
ANSWERED = state.Answered, ("asked", "sent", "taken")
INPUTS = Record(
    state.InputState,
    ("sent", "applied", "is_known", "is_released", "was_believed", "has_reported", "votes"),
    {"answer": Record(*ANSWERED), "answers": Listed(*ANSWERED), "reports": Listed(state.Report, ("u", "believed"))},
)
LAW = Record(
    state.LawState,
    (
        "rows",
        "slow",
        "last",
        "has_a_past",
        "bias",
        "ramp_step",
        "ramp_ticks",
        "asked",
        "asked_by",
        "gain",
        "aside",
        "like",
        "trusts_reports",
    ),
)

WORST = state.Worst, ("fleet", "agent")
CEILING = Record(
    state.CeilingState,
    ("ticks", "is_settled", "is_cold", "peak", "since_a_jump"),
    {"spans": Listed(*WORST), **dict.fromkeys(("record", "span", "last_span", "allowance"), Record(*WORST))},
)
BACKSTOP = Record(
    state.BackstopState,
    ("levels", "counted", "growing_for", "has_neared", "nearest", "nearing", "have_left"),
    {"ceiling": CEILING},
)

STEERING = Record(
    steering.Steering,
    ("share",),
    {
        "look_ahead": Record(steering.LookAhead, ("step", "at_rest", "ahead", "scatter", "short_looks")),
        "path": Record(steering.MeanPath, ("first", "errors", "inputs", "loads", "on_load")),
        "forecast": Record(steering.LoadForecast, ("first", "loads", "memory")),
    },
)
POSITION = Record(
    steering.Position,
    ("agents", "x", "squares", "r", "u", "d", "outside", "margin", "scatter", "weights"),
    {
        "reach": Record(
            steering.Reach, ("load", "load_step", "rest", "least_rest", "most_rest", "least", "most", "claimed")
        ),
        "kept": Record(steering.Kept, ("wished", "sent", "least", "most", "on_their_own", "is_forced")),
    },
)
LIMITS = Record(
    state.LimitState,
    ("was_driven", "own", "shortfall", "load", "load_step", "is_bound"),
    {
        "steering": STEERING,
        "band": Record(state.BandState, ("margin", "variances", "scatter", "known", "drive", "ticks")),
        "switches": Record(state.SwitchState, ("level", "reported", "locked_for", "debt", "clock")),
        "gateways": Numbered(state.Served, ("agents",), {"position": POSITION}),
    },
)

KERNEL = Record(
    state.KernelState,
    ("clock", "tick", "idle", "is_unbroken", "revision", "setpoints", "wire_setpoints", "last_setpoints"),
    {
        "plan": PLAN,
        "envelope": Record(state.EnvelopeState, ("samples", "typical_error", "drift", "moves")),
        "readings": Record(
            state.ReadingState, ("x", "missed", "believed", "received", "pace", "doubted", "distances", "outlying")
        ),
        "disturbances": Record(state.DisturbanceState, ("d", "received", "doubted", "largest", "has_come")),
        "health": HEALTH,
        "inputs": INPUTS,
        "law": LAW,
        "backstop": BACKSTOP,
        "limits": LIMITS,
    },
)
