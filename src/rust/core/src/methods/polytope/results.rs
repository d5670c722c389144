//! Probabilities, moments, gradients and expectations on a polytope, each from a pair of passes that must agree.

use super::nest::{Integrals, Load, Quadrature, DEEPEST, TOO_FAR};
use super::space::{Row, Set, Slice, Space};
use crate::ep::rough::Spread;
use crate::estimate::{Estimate, Job, Marginal, Slopes};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::linalg::square_root::SquareRoot;
use crate::numeric::small::dot;
use crate::observable::{Factor, Join, Scaled, Tables, Term};
use faer::Mat;
use std::array::from_fn;

/// What each pair of passes adds to the digits of the first. Only a function that grows or wiggles needs more than
/// two pairs.
const LADDER: [f64; 5] = [0.0, 7.0, 20.0, 40.0, 80.0];
/// The second pass of a pair has this many digits more, on the log scale.
const FINER: f64 = 3.5;
/// Tables reach this many standard deviations from the mean, which is past the last pass's nodes.
const REACH: f64 = 18.0;
/// The most boxes into which the jumps and kinks of a product may cut the box.
const MOST_CELLS: usize = 256;

struct Polytope<'a> {
    /// The law, and the same as rounding could have made it. The coarser pass of a pair takes the second, so that
    /// their difference also shows what rounding does.
    spaces: [Space; 2],
    dropped: f64,
    /// Relative to max(1, |log P|), unless the job has its own.
    tolerance: f64,
    job: &'a Job<'a>,
}

/// A pass, with bounds on the error of its log probability and on the relative error of the rest.
struct Settled {
    integrals: Integrals,
    error: f64,
    relative: f64,
}

/// Declines for the reasons in `Quadrature::run`, and past `MOST_CELLS`.
pub fn solve(
    roots: &[SquareRoot; 2],
    tolerance: f64,
    intervals: &[Interval],
    job: &Job,
) -> Outcome<Estimate> {
    Polytope { spaces: roots.each_ref().map(Space::new), dropped: roots[0].dropped, tolerance, job }
        .estimate(intervals)
}

impl Polytope<'_> {
    fn estimate(&self, intervals: &[Interval]) -> Outcome<Estimate> {
        let (wanted, space, n) = (&self.job.wanted, &self.spaces[0], intervals.len());
        let described = wanted.moments || wanted.gradient || !wanted.terms.is_empty();
        let whole = self.settle(intervals, if described { Load::Moments } else { Load::None })?;
        let Settled {
            integrals: Integrals { log_probability, means, insets, covariance, .. },
            error,
            relative,
        } = whole;
        if log_probability == f64::NEG_INFINITY {
            return Err(Failure::EmptyBox);
        }
        let log_volume = Some(space.log_volume());
        let mut estimate = Estimate { log_probability, error, log_volume, ..Estimate::default() };
        let entry = |i: usize, j: usize| covariance[i.max(j)][i.min(j)] * space.scales[i] * space.scales[j];
        let marginal = |k: usize| {
            let (mean, variance) = (means[k] * space.scales[k], entry(k, k).max(0.0));
            let mut marginal =
                Marginal { mean, variance, inset: insets[k] * space.scales[k], ..Marginal::default() };
            marginal.add_error(relative, variance.sqrt());
            marginal
        };
        if described {
            estimate.marginals = (0..n).map(marginal).collect();
        }
        estimate.covariance = wanted.covariance.then(|| Mat::from_fn(n, n, entry));
        if wanted.gradient {
            estimate.slopes = self.slopes(intervals, log_probability)?;
        }
        for term in wanted.terms {
            estimate.expectations.push(self.expectation(term, intervals, &whole)?);
        }
        Ok(estimate)
    }

    /// Adds digits until two passes agree.
    fn settle(&self, intervals: &[Interval], load: Load) -> Outcome<Settled> {
        let Job { wanted, settings, watch } = self.job;
        let (plain, function) = (matches!(load, Load::None), matches!(load, Load::Function(..)));
        let precise = wanted.smooth && settings.tol.is_none();
        let tolerance = settings.tolerance(if precise { self.tolerance.min(1e-10) } else { self.tolerance });
        let allowed =
            |log_probability: f64| tolerance.at(if plain { log_probability } else { 0.0 }).min(1e-4);
        let pair = |rung: usize| {
            let digits =
                (-allowed(0.0).ln()).min(28.0) + LADDER[rung] + if plain || function { 0.0 } else { 4.0 };
            let boost = if function { 1.3f64.powi(rung as i32 + 1) } else { 1.0 };
            let pass = |space: &Space, digits: f64, spare: usize| {
                Quadrature { space, load, digits, boost, spare, watch }.run(intervals)
            };
            let integrals = pass(&self.spaces[0], digits + FINER, 1)?;
            let Integrals { log_probability, depth, .. } = integrals;
            if log_probability == f64::NEG_INFINITY {
                return Ok((Settled { integrals, error: 0.0, relative: 0.0 }, true));
            }
            let coarse = pass(&self.spaces[1], digits, 0)?;
            // Two passes can agree by chance, and the normal tails have twelve digits.
            let floor = (-digits - FINER).exp()
                + 2e-12
                + 16.0 * f64::EPSILON * (depth + log_probability.abs())
                + self.dropped * (1.0 + depth);
            let error = 2.0 * (log_probability - coarse.log_probability).abs() + floor;
            let relative = 2.0 * distance(&integrals, &coarse) + error;
            Ok((
                Settled { integrals, error, relative },
                relative <= allowed(log_probability).max(3.0 * floor),
            ))
        };
        let (mut settled, mut done) = pair(0)?;
        for rung in 1..if function { LADDER.len() } else { 2 } {
            if !done {
                (settled, done) = pair(rung)?;
            }
        }
        Ok(settled)
    }

    /// A bound's derivative is the density on its face. An observed value moves the means of the others too.
    fn slopes(&self, intervals: &[Interval], log_probability: f64) -> Outcome<Vec<Slopes>> {
        let (space, n) = (&self.spaces[0], intervals.len());
        let density = |k: usize, bound: f64| {
            let mut face = intervals.to_vec();
            face[k] = Interval::new(bound, bound);
            // A face beyond reach has no density beside a box that is well within it, and neither has one of a coordinate
            // that the observed ones determine. Any other face that is declined takes the whole problem with it.
            let near = (bound / space.scales[k]).abs() < 1e7 && !intervals[k].is_observed();
            match near.then(|| self.settle(&face, Load::None)) {
                None | Some(Err(Failure::Singular)) => Ok(0.0),
                Some(Err(failure)) if failure == TOO_FAR && -log_probability < 0.5 * DEEPEST => Ok(0.0),
                Some(face) => Ok((face?.integrals.log_probability - log_probability).exp()),
            }
        };
        let own = |k: usize| {
            Ok(Slopes { lower: -density(k, intervals[k].lower)?, upper: density(k, intervals[k].upper)? })
        };
        let mut slopes: Vec<Slopes> = (0..n).map(own).collect::<Outcome<_>>()?;
        let mut pulls: Row = from_fn(|k| slopes.get(k).map_or(0.0, |own| own.in_mean() * space.scales[k]));
        let (mut slice, mut steps) = (Slice { given: 0, means: Row::default(), room: 0.0 }, Vec::new());
        for k in (0..n).filter(|&k| intervals[k].is_observed()) {
            let value = intervals[k].lower / space.scales[k];
            steps.push((k, slice.given, value - slice.means[k]));
            slice = slice.fixed(space, k, value, value - slice.means[k]);
        }
        for (k, given, gap) in steps.into_iter().rev() {
            let sd = space.sd(given, k);
            let derivative = (dot(pulls, *space.moves(given, k)) - gap / sd) / sd;
            (slopes[k], pulls[k]) = (Slopes::shared(derivative / space.scales[k]), -derivative);
        }
        Ok(slopes)
    }

    fn expectation(&self, term: &Term, intervals: &[Interval], whole: &Settled) -> Outcome<Scaled> {
        let identity = Scaled::exact(term.join.identity());
        let Some(functions) = self.job.wanted.functions.filter(|_| !term.factors.is_empty()) else {
            return Ok(identity);
        };
        let space = &self.spaces[0];
        let window = |k: usize| {
            let (centre, sd) = (whole.integrals.means[k] * space.scales[k], space.sd(0, k) * space.scales[k]);
            Spread { centre, sd }.window(&intervals[k], REACH)
        };
        let tables = Tables::new(functions, std::slice::from_ref(term), window)?;
        let mut products = term.factors.chunks(if term.join == Join::Sum { 1 } else { term.factors.len() });
        products.try_fold(identity, |total, factors| {
            let cells = cells(intervals, |k| {
                let own = factors.iter().filter(|factor| factor.at == k);
                own.flat_map(|factor| tables.breaks(factor, window(k))).collect()
            })?;
            let product = cells.iter().try_fold(Scaled::exact(0.0), |sum, cell| {
                Ok(sum + self.share(factors, &tables, cell, whole)?)
            })?;
            Ok(term.join.apply(total, product))
        })
    }

    /// The integral of a product over a cell on which it is smooth, divided by the whole probability.
    fn share(
        &self,
        factors: &[Factor],
        tables: &Tables,
        cell: &[Interval],
        whole: &Settled,
    ) -> Outcome<Scaled> {
        let scales = &self.spaces[0].scales;
        let product = |x: &Row| {
            let value = |factor: &Factor| tables.value(factor, x[factor.at] * scales[factor.at]);
            factors.iter().map(value).product()
        };
        let read: Set = factors.iter().fold(0, |set, factor| set | 1 << factor.at);
        let Settled { integrals, relative, .. } = self.settle(cell, Load::Function(read, &product))?;
        let ([value, size], log_scale) = (integrals.function, integrals.log_probability);
        match size {
            _ if log_scale == f64::NEG_INFINITY || size == 0.0 => Ok(Scaled::exact(0.0)),
            _ if !size.is_finite() => Err(Failure::Rough),
            _ => {
                let tabulated: f64 = factors.iter().map(|factor| tables.of(factor).error).sum();
                let relative =
                    if relative < 1e-2 { relative + whole.error + tabulated } else { f64::INFINITY };
                Ok(Scaled {
                    value,
                    error: relative * size,
                    log_scale: log_scale - whole.integrals.log_probability,
                })
            }
        }
    }
}

/// The largest change in a mean against its sd, in a variance, or in the function against its size.
fn distance(a: &Integrals, b: &Integrals) -> f64 {
    let moments = (0..a.means.len()).filter(|&k| a.covariance[k][k] > 0.0).flat_map(|k| {
        let (variance, rounding) = (a.covariance[k][k], 4.0 * f64::EPSILON * a.means[k].abs());
        [
            ((a.means[k] - b.means[k]).abs() - rounding) / variance.sqrt(),
            (b.covariance[k][k] / variance - 1.0).abs(),
        ]
    });
    // Without a function the last ratio is 0 / 0, and `max` passes over its NaN.
    moments.chain([(a.function[0] - b.function[0]).abs() / a.function[1]]).fold(0.0, f64::max)
}

/// The box, cut at each coordinate's `breaks`.
fn cells(intervals: &[Interval], breaks: impl Fn(usize) -> Vec<f64>) -> Outcome<Vec<Vec<Interval>>> {
    let mut cells = vec![intervals.to_vec()];
    for (k, interval) in intervals.iter().enumerate() {
        let mut cuts = breaks(k);
        if cuts.is_empty() {
            continue;
        }
        cuts.extend([interval.lower, interval.upper]);
        cuts.sort_by(f64::total_cmp);
        cuts.dedup();
        if cells.len() * (cuts.len() - 1) > MOST_CELLS {
            return Err(Failure::Unsupported("h has too many jumps and kinks"));
        }
        let with = |cell: &[Interval], pair: &[f64]| {
            [&cell[..k], &[Interval::new(pair[0], pair[1])], &cell[k + 1..]].concat()
        };
        cells = cells.iter().flat_map(|cell| cuts.windows(2).map(|pair| with(cell, pair))).collect();
    }
    Ok(cells)
}
