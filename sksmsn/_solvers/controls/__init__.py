"""The numbers that tune the solver. They are private: users set only `Settings`.

There are three sets. `ECONOMY` is for a curve whose every value is a numerical integration, and
`SUBGROUPS` for any other with a second level, whose exact integrals have many dimensions. They
differ from `STANDARD` in the fields below and in nothing else.
"""

from dataclasses import dataclass, field, replace

from sksmsn._solvers.controls.exact import (
    AscentControl,
    CheckControl,
    ConfirmationControl,
    ExactSearchControl,
    MultimodalControl,
    ProposalControl,
    QuadratureControl,
)
from sksmsn._solvers.controls.linearised import (
    BreakPointControl,
    FixedPointControl,
    ModeSearchControl,
    PooledControl,
    SearchControl,
)
from sksmsn._solvers.remedies import Remedy


@dataclass(frozen=True, kw_only=True)
class Controls:
    """The controls of each part of the solver, and the remedies that are switched off."""

    pooled: PooledControl = field(default_factory=PooledControl)
    fixed_point: FixedPointControl = field(default_factory=FixedPointControl)
    search: SearchControl = field(default_factory=SearchControl)
    modes: ModeSearchControl = field(default_factory=ModeSearchControl)
    break_points: BreakPointControl = field(default_factory=BreakPointControl)
    check: CheckControl = field(default_factory=CheckControl)
    multimodal: MultimodalControl = field(default_factory=MultimodalControl)
    quadrature: QuadratureControl = field(default_factory=QuadratureControl)
    proposal: ProposalControl = field(default_factory=ProposalControl)
    ascent: AscentControl = field(default_factory=AscentControl)
    confirmation: ConfirmationControl = field(default_factory=ConfirmationControl)
    exact_search: ExactSearchControl = field(default_factory=ExactSearchControl)
    disabled: frozenset[Remedy] = frozenset()

    def allows(self, remedy: Remedy) -> bool:
        return remedy not in self.disabled

    def without(self, *remedies: Remedy) -> "Controls":
        return replace(self, disabled=self.disabled | set(remedies))


STANDARD = Controls()

ECONOMY = Controls(
    fixed_point=FixedPointControl(extrapolate_below_gap=1e-2),
    search=SearchControl(abandon_hopeless_starts=True),
    quadrature=QuadratureControl(max_nodes=2500, keep_product_rule_within=3.0),
    proposal=ProposalControl(many_dimensions=5),
    ascent=AscentControl(
        screening_nodes=128,
        node_divisor=4.0,
        store_taylor_above=200_000,
        curvature_node_factor=4.0,
    ),
    confirmation=ConfirmationControl(max_nodes=1024),
)

SUBGROUPS = Controls(proposal=ProposalControl(many_dimensions=5))


def controls_for(is_integrated: bool, has_subgroups: bool) -> Controls:
    if is_integrated:
        return ECONOMY
    return SUBGROUPS if has_subgroups else STANDARD
