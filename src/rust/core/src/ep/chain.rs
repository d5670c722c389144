//! Where the mass of a recursion lies, given the box: expectation propagation, in O(N) a round.
//!
//! Truncating a Gaussian to a convex set leaves every linear function sub-Gaussian about its new mean, with
//! its old variance. So a rough mean and the variance given the observed values bound where mass can be.

use crate::failure::Outcome;
use crate::gaussian::{Approximation, StandIns};
use crate::interval::Interval;
use crate::numeric::small::*;
use crate::numeric::sum::Sum;
use crate::potential::Matched;
use crate::structure::recursion::{Recursion, Step};
use crate::watch::Watch;

const MOST_ROUNDS: usize = 200;
/// Where many intervals say the same, a variance that starts far too small grows by only a few percent a round. It
/// has stopped growing when a full step adds less than this.
const GROWTH: f64 = 0.02;
/// Two cavities this near each other, in standard deviations, get the same rough site.
const ALIKE: f64 = 1e-8;
/// An approximation has converged when no site moves its coordinate by this many standard deviations.
const SETTLED: f64 = 1e-9;

/// A mean and a covariance or, as a message, `exp(vector' s - s' matrix s / 2)`.
#[derive(Clone, Copy, Debug)]
pub struct Gaussian<const R: usize> {
    pub vector: Vector<R>,
    pub matrix: Square<R>,
}

impl<const R: usize> Gaussian<R> {
    const ZERO: Self = Self { vector: [0.0; R], matrix: [[0.0; R]; R] };

    #[inline(always)]
    fn plus(self, sign: f64, other: Self) -> Self {
        Self {
            vector: plus(self.vector, sign, other.vector),
            matrix: add(self.matrix, other.matrix.map(|row| scaled(row, sign))),
        }
    }

    /// This law times a message. In two dimensions the determinants are written out, so that a very sharp
    /// message does not cancel.
    #[inline(always)]
    fn absorb(self, message: Self) -> Self {
        const { at_most_two(R) };
        let (p, j) = (resized_square::<2, R>(self.matrix), resized_square::<2, R>(message.matrix));
        let det = |m: Square<2>| if R == 1 { 0.0 } else { (m[0][0] * m[1][1] - m[0][1] * m[0][1]).max(0.0) };
        let trace: f64 = (0..R).map(|i| dot(self.matrix[i], message.matrix[i])).sum();
        let scale = (1.0 + trace.max(0.0) + det(p) * det(j)).recip();
        let adjugate = resized_square([[j[1][1], -j[0][1]], [-j[0][1], j[0][0]]]);
        let matrix: Square<R> =
            std::array::from_fn(|i| scaled(plus(self.matrix[i], det(p), adjugate[i]), scale));
        let pull = plus(message.vector, -1.0, apply(message.matrix, self.vector));
        Self { vector: plus(self.vector, 1.0, apply(matrix, pull)), matrix }
    }
}

/// Stands in for an interval: `exp(shift x - precision x^2 / 2)`.
#[derive(Clone, Copy, Default)]
struct Site {
    precision: f64,
    shift: f64,
}

/// `x ~ N(c' s + offset, variance)`.
#[derive(Clone, Copy)]
struct Conditional<const R: usize> {
    c: Vector<R>,
    offset: f64,
    variance: f64,
}

impl<const R: usize> Conditional<R> {
    /// A step given the message on its next state, and what that message says of its first state.
    #[inline(always)]
    fn given(step: &Step<R>, future: &Gaussian<R>) -> (Self, Gaussian<R>) {
        let (back, pull) = (transpose(step.drift()), apply(future.matrix, step.g));
        let variance = step.sd * step.sd / (1.0 + step.sd * step.sd * dot(step.g, pull));
        let offset = variance * dot(step.g, future.vector);
        let matrix = if R == 1 {
            future.matrix.map(|row| scaled(row, variance / (step.sd * step.sd)))
        } else {
            plus_outer(future.matrix, -variance, pull, pull)
        };
        let message = Gaussian {
            vector: apply(back, plus(future.vector, -offset, pull)),
            matrix: sandwich(back, matrix),
        };
        (Self { c: plus(step.c, -variance, apply(back, pull)), offset, variance }, message)
    }

    /// What a site on x says of the state.
    #[inline(always)]
    fn message(&self, site: Site) -> Gaussian<R> {
        let shrink = (1.0 + site.precision * self.variance).recip();
        let vector = scaled(self.c, (site.shift - site.precision * self.offset) * shrink);
        Gaussian { vector, matrix: plus_outer(diagonal(0.0), site.precision * shrink, self.c, self.c) }
    }
}

/// A coordinate's rough mean given the box, and its standard deviation given only the observed values.
#[derive(Clone, Copy, Debug, Default)]
pub struct Spread {
    pub centre: f64,
    pub sd: f64,
}

/// The same for the state that a step leaves, with its rough covariance given the box and the precision that
/// the later sites give it.
#[derive(Clone, Copy, Debug)]
pub struct StateSpread<const R: usize> {
    pub law: Gaussian<R>,
    pub truncated: Square<R>,
    pub sharpness: Square<R>,
}

pub struct RoughPosterior<const R: usize> {
    pub spreads: Vec<Spread>,
    /// Empty unless asked for.
    pub states: Vec<StateSpread<R>>,
    /// Roughly -log P, without the densities of observed values.
    pub depth: f64,
    /// Whether the spreads are conditional on any value.
    pub pinned: bool,
    pub converged: bool,
}

struct Passes<'a, const R: usize> {
    recursion: &'a Recursion<R>,
    sites: Vec<Site>,
    /// On the state that each step leaves: the message from the later sites, and the law given the others.
    future: Vec<Gaussian<R>>,
    past: Vec<Gaussian<R>>,
    branches: bool,
    watch: &'a Watch,
}

impl<const R: usize> Passes<'_, R> {
    /// One pass up and one down. `update` sees each coordinate's cavity mean and variance, and its site.
    fn round(&mut self, mut update: impl FnMut(usize, f64, f64, &mut Site)) -> Outcome<()> {
        let recursion = self.recursion;
        self.future.fill(Gaussian::ZERO);
        for (k, step) in recursion.steps.iter().enumerate().rev() {
            self.watch.check()?;
            if let Some(parent) = recursion.parents.of(k) {
                let (conditional, message) = Conditional::given(step, &self.future[k]);
                self.future[parent] =
                    self.future[parent].plus(1.0, message.plus(1.0, conditional.message(self.sites[k])));
            }
        }
        for (k, step) in recursion.steps.iter().enumerate() {
            self.watch.check()?;
            let (conditional, message) = Conditional::given(step, &self.future[k]);
            let own = |site: Site| message.plus(1.0, conditional.message(site));
            let mut state = recursion.parents.of(k).map_or(Gaussian::ZERO, |parent| self.past[parent]);
            let fork = recursion.parents.of(k).filter(|_| self.branches).map(|parent| {
                let mut siblings = self.future[parent].plus(-1.0, own(self.sites[k]));
                if siblings.matrix[0][0] < 1e-14 * self.future[parent].matrix[0][0] {
                    siblings.matrix = diagonal(0.0);
                }
                state = state.absorb(siblings);
                (parent, siblings)
            });
            let cavity = state.absorb(message);
            let variance =
                dot(conditional.c, apply(cavity.matrix, conditional.c)).max(0.0) + conditional.variance;
            update(k, dot(conditional.c, cavity.vector) + conditional.offset, variance, &mut self.sites[k]);
            let (site, noise) = (self.sites[k], step.sd * step.sd);
            if let Some((parent, siblings)) = fork {
                self.future[parent] = siblings.plus(1.0, own(site));
            }
            let state = state.absorb(Conditional { c: step.c, offset: 0.0, variance: noise }.message(site));
            let shrink = (1.0 + site.precision * noise).recip();
            let drift = plus_outer(step.f, shrink, step.g, step.c);
            self.past[k] = Gaussian {
                vector: plus(apply(drift, state.vector), noise * site.shift * shrink, step.g),
                matrix: plus_outer(sandwich(drift, state.matrix), noise * shrink, step.g, step.g),
            };
        }
        Ok(())
    }

    fn smoothed(&self, k: usize) -> Gaussian<R> {
        self.past[k].absorb(self.future[k])
    }
}

impl<const R: usize> RoughPosterior<R> {
    pub fn new(
        recursion: &Recursion<R>,
        intervals: &[Interval],
        with_states: bool,
        watch: &Watch,
    ) -> Outcome<Self> {
        watch.check()?;
        let n = recursion.size();
        // A narrow interval is an observation with a little noise. The noise is far wider than the interval, since
        // the errors of many such observations may all point one way.
        // In the plane it also keeps the windows far wider than rounding, which would leave them the wrong shape.
        let least = if R == 1 { 1e-20 } else { 1e-5 };
        let pin = |(interval, step): (&Interval, &Step<R>)| match (30.0 * interval.width).max(least * step.sd)
        {
            sd if sd < 0.3 * step.sd => Site { precision: sd.powi(-2), shift: sd.powi(-2) * interval.lower },
            _ => Site::default(),
        };
        let sites: Vec<Site> = intervals.iter().zip(&recursion.steps).map(pin).collect();
        let pinned = sites.iter().any(|site| site.precision > 0.0);
        let (future, past) = (vec![Gaussian::ZERO; n], vec![Gaussian::ZERO; n]);
        let mut passes =
            Passes { recursion, sites, future, past, branches: !recursion.parents.is_chain(), watch };
        let mut rough = Self {
            spreads: vec![Spread::default(); n],
            states: Vec::new(),
            depth: 0.0,
            pinned,
            converged: true,
        };
        passes.round(|k, mean, variance, _| {
            let sd = if intervals[k].is_observed() { 0.0 } else { variance.sqrt() };
            rough.spreads[k] = Spread { centre: intervals[k].clamp(mean), sd };
        })?;
        if with_states {
            rough.states = (0..n)
                .map(|k| StateSpread {
                    law: passes.smoothed(k),
                    truncated: diagonal(0.0),
                    sharpness: diagonal(0.0),
                })
                .collect();
        }
        let (mut variances, mut growing, mut depths) =
            (vec![0.0; if with_states { n } else { 0 }], false, [0.0; 2]);
        for round in 0..MOST_ROUNDS {
            let (mut settled, mut close, mut last) = (round > 0, true, None);
            (growing, depths[1]) = (false, 0.0);
            // Updates in a tree are partly simultaneous, and can oscillate.
            let step = if round < 12 { 1.0 } else { 0.5 };
            passes.round(|k, mean, variance, site| {
                let (spread, interval) = (&mut rough.spreads[k], &intervals[k]);
                if interval.is_observed() {
                    return;
                }
                // Along a stationary stretch, one coordinate's site serves the next.
                let is_alike = |(own, cavity, _): &(&Interval, [f64; 2], Matched)| {
                    *own == interval
                        && (cavity[0] - mean).powi(2) < ALIKE * ALIKE * variance
                        && (cavity[1] - variance).abs() < ALIKE * variance
                };
                last = last.filter(is_alike);
                let (.., Matched { precision, shift, centre, share, law }) = *last.get_or_insert_with(|| {
                    (interval, [mean, variance], Matched::new(interval, mean, variance, 1e-14))
                });
                if round == 0 || with_states {
                    depths[round.min(1)] -= law.log_mass();
                }
                if let Some(before) = variances.get_mut(k) {
                    growing |= variance * share
                        > (1.0 + step * GROWTH) * std::mem::replace(before, variance * share);
                }
                site.shift += step * (shift - site.shift);
                site.precision += step * (precision - site.precision);
                let moved =
                    (centre - std::mem::replace(&mut spread.centre, centre)).abs() - 1e-12 * centre.abs();
                // In a long chain the means can drift slowly and far, so the looser test applies only after many rounds.
                settled &= moved <= (0.03 * spread.sd).min(0.3 * (variance * share).sqrt())
                    || (round > 30 && moved <= 0.003 * spread.sd);
                close &= moved <= 0.1 * spread.sd;
            })?;
            rough.converged = close;
            if settled && !growing {
                break;
            }
        }
        rough.depth = depths[0];
        if with_states {
            // The first round exaggerates the depth when successive coordinates are nearly equal.
            let free = rough.spreads.iter().filter(|spread| spread.sd > 0.0);
            let farthest = free.map(|spread| 0.5 * (spread.centre / spread.sd).powi(2)).fold(0.0, f64::max);
            rough.depth = depths[0].min(3.0 * depths[1] + farthest);
            passes.round(|_, _, _, _| ())?;
            for (k, state) in rough.states.iter_mut().enumerate() {
                let Gaussian { vector, matrix } = passes.smoothed(k);
                (state.law.vector, state.truncated, state.sharpness) =
                    (vector, if growing { state.law.matrix } else { matrix }, passes.future[k].matrix);
            }
        }
        Ok(rough)
    }
}

/// Runs to convergence on a chain with no observed value, for when the approximation itself is wanted.
pub fn converge<const R: usize>(
    recursion: &Recursion<R>,
    intervals: &[Interval],
    watch: &Watch,
) -> Outcome<(StandIns, Approximation)> {
    let n = recursion.size();
    let (sites, future, past) = (vec![Site::default(); n], vec![Gaussian::ZERO; n], vec![Gaussian::ZERO; n]);
    let mut passes = Passes { recursion, sites, future, past, branches: false, watch };
    for round in 0..MOST_ROUNDS {
        let (mut change, step) = (0.0f64, if round < 20 { 1.0 } else { 0.5 });
        passes.round(|k, mean, variance, site| {
            let Matched { precision, shift, centre, share, .. } =
                Matched::new(&intervals[k], mean, variance, 1e-10);
            let (more, further) = (precision - site.precision, shift - site.shift);
            let left = variance * share;
            change = change.max((more * left).abs() + (further - more * centre).abs() * left.sqrt());
            (site.precision, site.shift) = (site.precision + step * more, site.shift + step * further);
        })?;
        if change < SETTLED {
            break;
        }
    }
    let (mut sites, mut fit) = (StandIns::none(n), Approximation::of_prior(vec![0.0; n]));
    passes.round(|k, mean, variance, site| {
        (sites.precisions[k], sites.shifts[k], fit.cavities[k]) = (site.precision, site.shift, variance);
        fit.tilt[k] = (site.shift - site.precision * mean) / (1.0 + site.precision * variance);
        fit.mean[k] = mean + variance * fit.tilt[k];
    })?;
    let each = recursion.steps.iter().enumerate().map(|(k, step)| {
        let variance = Conditional::given(step, &passes.future[k]).0.variance;
        (variance / (step.sd * step.sd * (1.0 + sites.precisions[k] * variance))).ln()
            - fit.mean[k] * fit.tilt[k]
    });
    fit.log_ratio = 0.5 * Sum::of(each);
    Ok((sites, fit))
}

impl Spread {
    /// The part of `interval` within `reach` standard deviations of the centre.
    pub fn window(&self, interval: &Interval, reach: f64) -> (f64, f64) {
        (interval.clamp(self.centre - reach * self.sd), interval.clamp(self.centre + reach * self.sd))
    }
}
