"""Controls of the exact likelihood.

An *error* is that of a subject's log-likelihood, and *tol* is the root mean square of errors that
is asked for. *ESS* is Kish's effective sample size as a share of the nodes. Gains are differences
of log-likelihood. A direction of x is *strong* if the data can see its spread, and else *weak*. A
proposal is *bent* if it seeks the conditional mode again after each coordinate, and is otherwise
*straight*. A posterior's *arms* are its ends, where it curves away from the linearised one.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class CheckControl:
    """The estimate of how far the exact likelihood would move a linearised fit."""

    #: All subjects are used up to this many,
    sample_subjects: int = 200
    #: and one in this many where that is more.
    sample_one_in: int = 8
    #: Among very many subjects, one in this many are tried first,
    first_sample_one_in: int = 64
    #: which is enough if they show a move of this many standard errors.
    plain_shift: float = 6.0
    #: A rule of degree three sees how the curve bends. It takes this many points to see a kink.
    kink_nodes: int = 128
    #: With up to this many subjects the likelihood is no parabola,
    few_subjects: int = 100
    #: so a move between these limits, in standard errors, is a close call,
    close_call: tuple[float, float] = (0.7, 2.0)
    #: which gets up to this many more evaluations,
    close_call_evaluations: int = 8
    #: or as many as bring the expected gain below this.
    close_call_tol: float = 0.01
    #: The cost grows with the cube of a subject's subgroups. So one with more effects than this is
    #: cut into parts, of which at most so many are used.
    part_effects: int = 32
    most_parts: int = 32


@dataclass(frozen=True, kw_only=True)
class QuadratureControl:
    """The choice of each subject's rule."""

    #: A subject gets at most max_nodes × default_tol / tol nodes, and never fewer than `max_nodes`
    #: for that reason. Only `ECONOMY` has a `max_nodes` below the limit.
    max_nodes: int = 2**17
    default_tol: float = 1e-3
    #: No tolerance lifts the nodes beyond this, which bounds the memory.
    node_limit: int = 2**17
    #: The subjects that get larger rules are the worst ones, which hold all but this share of the
    #: squared error that is allowed. The rest of the allowance is for what they will still have.
    allowance_share: float = 0.7
    #: A few censored subjects would use up everyone's allowance. So tol is multiplied by the root
    #: of their share, taken to be at least this.
    least_censored_share: float = 0.1

    # ---- Gauss-Hermite product rules
    #: With this many rows for each latent coordinate, a posterior seldom has long arms.
    rich_rows: int = 4
    #: Product rules cannot see the arms of a bent posterior, but its total variation v from the
    #: linearised one betrays them. The error is taken to be at least this times v⁴.
    unseen_factor: float = 25.0
    unseen_factor_if_rich: float = 3.0
    #: Two rules can agree by chance, so the change before counts too, divided by this.
    earlier_change_divisor: float = 3.0
    earlier_change_divisor_if_rich: float = 10.0
    #: A smaller rule is checked against this many points along each axis.
    tail_order: int = 15
    #: Each larger rule is expected to cut the error at most this many times.
    best_improvement: float = 5.0
    #: A rule can be right in value and not in slope. So every subject takes a larger one while
    #: that comes to no more than this many nodes in all.
    cheap_nodes: int = 2000
    #: A product rule is kept if its error is within this many tol, as few sampled nodes would do
    #: no better.
    keep_product_rule_within: float = 0.0

    # ---- Importance sampling
    #: The fewest Sobol' points. The size doubles from one round to the next,
    min_sobol: int = 128
    #: or grows fourfold while the error is above this many tol.
    fourfold_above: float = 6.0
    #: The error that is assumed before the first round.
    first_error: float = 0.02
    #: Below this total variation from the linearised posterior, a straight proposal is tried first.
    mild_mismatch: float = 0.15
    #: A proposal from earlier parameters is chosen anew if its ESS falls to this share of its best.
    outgrown_ess: float = 0.6
    #: A subject's proposal is chosen again if it needs this many nodes.
    stubborn_nodes: int = 4096
    #: So it is if, with over `stubborn_early_nodes`, its error is above `stubborn_early_error`.
    stubborn_early_nodes: int = 256
    stubborn_early_error: float = 0.025
    #: The largest rules are slow. Once the total error is within this many of what is allowed,
    near_enough: float = 1.5
    #: no subject goes beyond this many nodes.
    near_enough_nodes: int = 8192
    #: Nor does one once all have this many, which takes about ten seconds in closed form.
    total_nodes: int = 2**21
    #: A total error above this many times what was asked for gives a warning.
    warn_above: float = 2.0
    #: So does a fit that may be further below the maximum than that, and than this.
    warn_above_shortfall: float = 0.1
    #: The warning's bound is this many estimated errors.
    errors_in_bound: float = 4.0


@dataclass(frozen=True, kw_only=True)
class Multistart:
    """One search for a subject's modes."""

    #: The points that are scattered over the prior, a power of two,
    n_scattered: int
    #: and the most of them that are climbed from.
    n_climbs: int
    #: Further climbs start so many deviations along the valley of each mode.
    valley_steps: tuple[float, ...] = ()
    #: Whether a subject that proves to have several modes gets a second look.
    looks_again: bool = False


@dataclass(frozen=True, kw_only=True)
class MultimodalControl:
    """The search for the modes of each subject's posterior."""

    #: The quick search is for a tolerance above `quick_above_tol`.
    quick: Multistart = Multistart(n_scattered=32, n_climbs=2)
    careful: Multistart = Multistart(
        n_scattered=128, n_climbs=4, valley_steps=(4, 10, 25), looks_again=True
    )
    second_look: Multistart = Multistart(n_scattered=1024, n_climbs=16, valley_steps=(4, 10, 25))
    quick_above_tol: float = 0.01
    #: The prior is widened this many times for the scattered points.
    scatter_width: float = 1.5
    #: The mode near a subject's known point stays its first, unless another's log density is
    #: higher by this.
    higher_mode: float = 0.01
    #: Two climbs have found one mode if each ends within this many deviations of the other.
    same_mode: float = 2.0
    #: A mode is left out if its share of the posterior is below this many tol. Laplace's
    #: approximation may understate that share, and such errors all have one sign.
    least_share: float = 0.2


@dataclass(frozen=True, kw_only=True)
class ProposalControl:
    """The fitting of an importance sampler's proposal to a subject's posterior."""

    #: A direction is weak if its spread is below this many of a subject's standard errors.
    weak_spread: float = 0.3

    #: The nodes of a trial of a proposal, and of a stubborn subject's.
    pilot_nodes: int = 128
    thorough_pilot_nodes: int = 512
    #: A proposal with this ESS is taken without trying others.
    good_ess: float = 0.65
    #: A bent node's cost grows with the square of the strong dimensions. From this many, a straight
    #: proposal is always tried first, and is taken with the next ESS.
    many_dimensions: float = math.inf
    good_ess_in_many_dimensions: float = 0.2
    #: Proposals rank by log ESS plus this times their estimate of the log-likelihood. One that
    #: misses part of the posterior can look efficient, but its estimate is low.
    loglik_weight: float = 5.0
    #: Straight nodes cost a fifth as much as bent ones, and are preferred from this ESS,
    straight_ess: float = 0.5
    #: unless they rank lower by this.
    straight_rank_loss: float = 0.12

    #: Too wide a proposal costs little, and too narrow a one much. So the first trial multiplies
    #: the first axis's spread by this,
    first_trial_width: float = 1.4
    #: and adapting multiplies the nodes' covariance by this, and the first axis's variance again.
    inflation: float = 1.1
    first_axis_inflation: float = 1.2
    #: The least variance of an adapted proposal, in any direction.
    least_variance: float = 1e-4
    #: The tails are widened by so much in 1 / df, along the first axis and the other strong ones.
    first_tail_margin: float = 1 / 4
    later_tail_margin: float = 1 / 10


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """How closely one climb integrates and maximises."""

    tol: float
    max_nodes: float
    #: Sampled subjects may err this many times more, since their errors have no one sign.
    sampling_slack: float
    #: A round is the last if it gains less than this, times the rounds that have stopped inside.
    stop_below_gain: float
    #: So is one that ends at a smaller Kullback-Leibler divergence than this.
    stop_below_kl: float
    #: BFGS stops when it expects to gain less.
    bfgs_tol: float
    max_rounds: int
    #: The climb ends after this many rounds without a new best height.
    rounds_without_progress: int
    #: The share of `max_iter` that may be used up by the end of the climb.
    share_of_max_iter: float


@dataclass(frozen=True, kw_only=True)
class AscentControl:
    """One climb of the exact likelihood, in rounds that each place the nodes anew."""

    #: The most nodes for a subject while starts are being ranked.
    screening_nodes: int = 256
    #: The final climb shares this many nodes among the subjects. Their errors change slowly with
    #: the parameters and differ in sign, so they hardly move a maximum.
    total_nodes: float = 2e5
    #: Each subject's share is kept within `nodes_per_subject`, and then divided by `node_divisor`.
    nodes_per_subject: tuple[int, int] = (128, 1024)
    node_divisor: float = 1.0
    #: A curvature needs more nodes than a maximum does. It gets up to this many times as many,
    curvature_node_factor: float = 1.0
    #: while a step along every coordinate takes at most this many evaluations of the curve.
    curvature_evaluations: int = 400_000
    #: If a curvature would evaluate the curve more often, its Taylor expansions are stored,
    store_taylor_above: float = math.inf
    #: unless they are more numbers than this, which take about half a gigabyte.
    max_stored_numbers: int = 100_000_000

    #: The first radius of the trust region, a Kullback-Leibler divergence. A round ends beyond it.
    trust_radius: float = 0.15
    #: A trial point is refused beyond this many times the radius.
    refusal_factor: float = 5.0
    #: A round is undone if its height fell by this many times the integral's error, and by
    #: `Accuracy.stop_below_gain` besides.
    step_back_factor: float = 3.0
    #: A step back divides the radius by this.
    trust_shrinkage: float = 4.0
    least_trust_radius: float = 0.005
    #: The radius doubles, up to this, after a round that it cut short,
    largest_trust_radius: float = 0.6
    #: if the next height bears out this share of that round's gain.
    widen_above_share: float = 0.9

    #: The least curvature that BFGS starts with, in the solver's coordinates.
    least_curvature: float = 0.05
    #: If some combination of β has this standard error for one subject, in those coordinates, it
    #: lies along a narrow valley whose floor would look level. β's coordinates are then whitened.
    narrow_valley_error: float = 100.0
    #: BFGS is restarted after a gain above restart_gain + restart_gain_per_subject × subjects,
    #: since its coordinates and curvature are then stale.
    restart_gain: float = 5.0
    restart_gain_per_subject: float = 0.1

    #: Rounds that raise the best height by less than this, or than its error, are no progress.
    least_progress: float = 0.02
    #: A round whose line search failed ends the climb only if it gained below this share of
    #: `Accuracy.stop_below_gain`.
    failed_search_share: float = 0.1
    #: That stricter limit lapses once this many rounds have stopped inside the trust region.
    failed_search_rounds: int = 3
    #: A climb is abandoned if this many rounds like its last would not catch the best one.
    catch_up_rounds: int = 8

    def illusory_gain(self, error: float) -> float:
        """Return a gain that BFGS need not pursue on an integral with this error."""
        misplaced_maximum = 0.3 * error**2  # what an error of that size in the score can cost
        unresolved = 0.01 * min(error, 0.1)  # a hundredth of the error, which no height could show
        return min(misplaced_maximum + unresolved, 0.02)  # any more, and the last check would fail

    def unresolved_gain(self, error: float) -> float:
        """Return a gain that heights with this error could neither bear out nor deny."""
        return min(2 * error, 0.1)  # a larger error must not excuse a gain that users would miss

    def shrunk(self, radius: float) -> float:
        return max(radius / self.trust_shrinkage, self.least_trust_radius)

    def widened(self, radius: float, rise: float, gain: float) -> float:
        is_borne_out = rise > self.widen_above_share * gain
        return min(2 * radius, self.largest_trust_radius) if is_borne_out else radius

    def clear_gain(self, tol: float) -> float:
        """Return an expected gain with which BFGS, at this tolerance, should not have stopped."""
        return 100 * tol + 0.01

    def level_gain(self, error: float) -> float:
        """Return the largest gain that a round can promise from an integral's error alone."""
        credible_error = min(error, 0.2)  # a larger one must not excuse just any promise
        return 0.1 + 5 * credible_error

    def screening(self, n_subjects: int) -> Accuracy:
        """Return an accuracy that is enough to rank the starts."""
        return Accuracy(
            tol=0.03,
            max_nodes=self.screening_nodes,
            sampling_slack=1.0,
            stop_below_gain=0.5,
            stop_below_kl=0.02,
            bfgs_tol=max(0.02, 1e-5 * n_subjects),  # the total's rounding grows with its size
            max_rounds=15,
            rounds_without_progress=3,
            share_of_max_iter=0.5,
        )

    def final(self, n_subjects: int, tol: float, default_tol: float) -> Accuracy:
        """Return the accuracy for maxima and derivatives, given `integration_tol`."""
        fewest, most = self.nodes_per_subject
        share = min(max(self.total_nodes / n_subjects, fewest), most)
        return Accuracy(
            tol=3 * tol,  # the errors largely cancel in differences
            max_nodes=share * max(default_tol / tol, 1) / self.node_divisor,
            sampling_slack=2.5,
            stop_below_gain=0.03,
            stop_below_kl=0.004,
            bfgs_tol=1e-5 if n_subjects < 100 else min(1e-6 * n_subjects, 0.003),
            max_rounds=30,
            rounds_without_progress=3,
            share_of_max_iter=1.0,
        )


@dataclass(frozen=True, kw_only=True)
class ConfirmationControl:
    """The checks at the end of the last climb."""

    #: A fit has converged if a check gains less than this.
    negligible_gain: float = 0.03
    #: BFGS goes on until it expects this share of that, as its first curvature may be far too high.
    bfgs_share: float = 0.01
    #: Below this the fit still moves, but both ends are so near the maximum that no check follows.
    last_gain: float = 0.1
    #: A gain is borne out if the next height rises by this share of it.
    borne_out_share: float = 0.25
    #: A rise above this shows the maximum to be far off, so that the climb is taken up again.
    climb_again_above: float = 1.0
    #: After a gain that is denied, the nodes grow by this factor, until they reach `max_nodes`.
    growth: int = 4
    max_nodes: int = 8192
    #: Or until all subjects have so many between them, since a check scores each dozens of times.
    total_nodes: int = 2**18
    #: The heights between checks have at most this many. Only the last may need more.
    summit_nodes: int = 8192
    #: This many denied gains in a row end the fit.
    patience: int = 3
    #: They are put down to the nodes' error if they are below this. Otherwise the fit has stalled.
    largest_shortfall: float = 1.0


@dataclass(frozen=True, kw_only=True)
class ExactSearchControl:
    """The choice among climbs from different starts."""

    #: The coordinates are stationary on the boundary. So a climb starts this far inside it, in
    #: what one subject's data can resolve.
    inside_margin: float = 0.1
    #: Where the curve is flat, that is capped near this share of a parameter's typical size.
    largest_margin: float = 0.01
    #: Above this many subjects the final rules are small too. So a linearised fit that has
    #: converged is climbed from at the final accuracy at once.
    many_subjects: int = 1024
    #: Of the skewed starts, this many of the highest are climbed.
    n_skew_starts: int = 2
    #: With t rows, a screened climb may end this far below the maximum that it leads to.
    close_call: float = 1.5
    #: Of climbs that end this near the highest, one at a maximum is preferred to one on a ridge.
    #: A warm start stays where it is, unless a climb gains as much.
    tie: float = 0.01
    #: Only censored rows inform a coefficient if three standard errors cost less than this.
    least_drop: float = 0.3
