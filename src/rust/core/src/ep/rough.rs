//! Where the mass of a recursion lies, given the box: expectation propagation, in O(N) a round.
//!
//! Truncating a Gaussian to a convex set leaves every linear function sub-Gaussian about its new mean, with
//! its old variance. So a rough mean and the variance given the observed values bound where mass can be.

use crate::failure::Outcome;
use crate::interval::Interval;
use crate::numeric::small::*;
use crate::potential::{Matched, Potential};
use crate::structure::recursion::{Recursion, Step};
use crate::watch::Watch;

const MOST_ROUNDS: usize = 200;
/// A variance counts as still growing while an undamped round raises it by more than this share. Where many
/// intervals carry the same information, one that starts far too small grows by only a few percent a round.
const GROWTH: f64 = 0.02;
/// Two cavities this near each other, in standard deviations, get the same rough stand-in.
const ALIKE: f64 = 1e-8;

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
struct StandIn {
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

    /// What a stand-in on x says of the state.
    #[inline(always)]
    fn message(&self, stand_in: StandIn) -> Gaussian<R> {
        let shrink = (1.0 + stand_in.precision * self.variance).recip();
        let vector = scaled(self.c, (stand_in.shift - stand_in.precision * self.offset) * shrink);
        Gaussian { vector, matrix: plus_outer(diagonal(0.0), stand_in.precision * shrink, self.c, self.c) }
    }
}

/// A coordinate's rough mean given the box, and its standard deviation given only the observed values.
#[derive(Clone, Copy, Debug, Default)]
pub struct Spread {
    pub centre: f64,
    pub sd: f64,
}

/// The same for the state that a step leaves, with its rough covariance given the box and the precision that
/// the later stand-ins give it.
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
    stand_ins: Vec<StandIn>,
    /// On the state that each step leaves: the message from the later stand-ins, and the law given the others.
    future: Vec<Gaussian<R>>,
    past: Vec<Gaussian<R>>,
    branches: bool,
    watch: &'a Watch,
}

impl<const R: usize> Passes<'_, R> {
    /// One pass up and one down. `update` sees each coordinate's cavity mean and variance, and its stand-in.
    fn round(&mut self, mut update: impl FnMut(usize, f64, f64, &mut StandIn)) -> Outcome<()> {
        let recursion = self.recursion;
        self.future.fill(Gaussian::ZERO);
        for (k, step) in recursion.steps.iter().enumerate().rev() {
            self.watch.check()?;
            if let Some(parent) = recursion.parents.of(k) {
                let (conditional, message) = Conditional::given(step, &self.future[k]);
                self.future[parent] =
                    self.future[parent].plus(1.0, message.plus(1.0, conditional.message(self.stand_ins[k])));
            }
        }
        for (k, step) in recursion.steps.iter().enumerate() {
            self.watch.check()?;
            let (conditional, message) = Conditional::given(step, &self.future[k]);
            let own = |stand_in: StandIn| message.plus(1.0, conditional.message(stand_in));
            let mut state = recursion.parents.of(k).map_or(Gaussian::ZERO, |parent| self.past[parent]);
            let fork = recursion.parents.of(k).filter(|_| self.branches).map(|parent| {
                let mut siblings = self.future[parent].plus(-1.0, own(self.stand_ins[k]));
                if siblings.matrix[0][0] < 1e-14 * self.future[parent].matrix[0][0] {
                    siblings.matrix = diagonal(0.0);
                }
                state = state.absorb(siblings);
                (parent, siblings)
            });
            let cavity = state.absorb(message);
            let variance =
                dot(conditional.c, apply(cavity.matrix, conditional.c)).max(0.0) + conditional.variance;
            update(
                k,
                dot(conditional.c, cavity.vector) + conditional.offset,
                variance,
                &mut self.stand_ins[k],
            );
            let (stand_in, noise) = (self.stand_ins[k], step.sd * step.sd);
            if let Some((parent, siblings)) = fork {
                self.future[parent] = siblings.plus(1.0, own(stand_in));
            }
            let state =
                state.absorb(Conditional { c: step.c, offset: 0.0, variance: noise }.message(stand_in));
            let shrink = (1.0 + stand_in.precision * noise).recip();
            let drift = plus_outer(step.f, shrink, step.g, step.c);
            self.past[k] = Gaussian {
                vector: plus(apply(drift, state.vector), noise * stand_in.shift * shrink, step.g),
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
            sd if sd < 0.3 * step.sd => {
                StandIn { precision: sd.powi(-2), shift: sd.powi(-2) * interval.lower }
            }
            _ => StandIn::default(),
        };
        let stand_ins: Vec<StandIn> = intervals.iter().zip(&recursion.steps).map(pin).collect();
        let pinned = stand_ins.iter().any(|stand_in| stand_in.precision > 0.0);
        let (future, past) = (vec![Gaussian::ZERO; n], vec![Gaussian::ZERO; n]);
        let mut passes =
            Passes { recursion, stand_ins, future, past, branches: !recursion.parents.is_chain(), watch };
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
            passes.round(|k, mean, variance, stand_in| {
                let (spread, interval) = (&mut rough.spreads[k], &intervals[k]);
                if interval.is_observed() {
                    return;
                }
                // Along a stationary stretch, one coordinate's stand-in serves the next.
                let is_alike = |(own, cavity, _): &(&Interval, [f64; 2], Matched)| {
                    *own == interval
                        && (cavity[0] - mean).powi(2) < ALIKE * ALIKE * variance
                        && (cavity[1] - variance).abs() < ALIKE * variance
                };
                last = last.filter(is_alike);
                let (.., Matched { precision, shift, centre, share, law }) = *last.get_or_insert_with(|| {
                    (interval, [mean, variance], interval.matched(mean, variance, 1e-14))
                });
                if round == 0 || with_states {
                    depths[round.min(1)] -= law.log_mass();
                }
                if let Some(before) = variances.get_mut(k) {
                    growing |= variance * share
                        > (1.0 + step * GROWTH) * std::mem::replace(before, variance * share);
                }
                stand_in.shift += step * (shift - stand_in.shift);
                stand_in.precision += step * (precision - stand_in.precision);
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

impl Spread {
    /// The part of `interval` within `reach` standard deviations of the centre.
    pub fn window(&self, interval: &Interval, reach: f64) -> (f64, f64) {
        (interval.clamp(self.centre - reach * self.sd), interval.clamp(self.centre + reach * self.sd))
    }
}
