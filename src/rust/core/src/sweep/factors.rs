//! A two-factor model, integrated over its factors. The general path is slow here, because it refits at every
//! step a state that barely moves. The integrand is log-concave and analytic, so the trapezoid rule converges
//! exponentially. It declines where an edge is too sharp for a uniform grid, or the box far in a tail.

use crate::estimate::{Estimate, Job, Marginal, Slopes};
use crate::failure::Outcome;
use crate::interval::Interval;
use crate::matrix::latent::Latent;
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::normal::{Truncated, DENSITY_AT_ZERO, LOG_ROOT_2PI};
use crate::numeric::parallel::for_each;
use crate::numeric::small::*;
use crate::numeric::tails::tails;
use crate::{lanes, vectorised};

const MOST_NODES: f64 = 6e5;
/// Nodes this far below the peak, on the log scale, are left out.
const DROP: f64 = 32.0;
/// In standard deviations given the factors: narrower intervals and farther ones lose digits in the vector kernels.
const NARROWEST: f64 = 1e-2;
const FARTHEST: f64 = 20.0;

/// A coordinate in units of its sd given the factors.
struct Row {
    slope: Vector<2>,
    interval: Interval,
    sd: f64,
}

/// Sixteen nodes: the factors, and the log integrand.
struct Block {
    factors: [Lanes; 2],
    value: Lanes,
}

impl Row {
    #[inline(always)]
    fn bounds(&self, block: &Block) -> (Lanes, Lanes, Lanes) {
        let mean = block.factors[0].fma(self.slope[0], block.factors[1] * self.slope[1]);
        (mean, -mean + self.interval.lower, -mean + self.interval.upper)
    }

    fn law(&self, factors: Vector<2>) -> (f64, f64, f64) {
        let Interval { lower, upper, width } = self.interval.from(dot(self.slope, factors));
        if width == 0.0 {
            return (-0.5 * lower * lower, lower, 0.0);
        }
        let law = Truncated::new(lower, upper, width);
        (law.log_mass(), law.mean, law.variance)
    }
}

pub fn solve(latent: &Latent, intervals: &[Interval], job: &Job) -> Outcome<Option<Estimate>> {
    let row = |(k, interval): (usize, &Interval)| {
        let sd = latent.diag[k].sqrt();
        Row { slope: scaled(latent.loading(k), sd.recip()), interval: interval.times(sd.recip()), sd }
    };
    let rows: Vec<Row> = intervals.iter().enumerate().map(row).collect();
    if rows.iter().any(|row| row.sd == 0.0 || (row.interval.width < NARROWEST && !row.interval.is_observed()))
    {
        return Ok(None);
    }
    let (mode, [[a, b], [_, d]]) = mode(&rows, job)?;
    if rows.iter().any(|row| !row.interval.is_observed() && row.law(mode).1.abs() > FARTHEST) {
        return Ok(None);
    }
    // The grid's axes make the curvature at the mode white.
    let across = (d - b * b / a).sqrt().recip();
    let axes = [[a.sqrt().recip(), -b / a * across], [0.0, across]];
    let densities: f64 =
        rows.iter().filter(|row| row.interval.is_observed()).map(|row| row.sd.ln() + LOG_ROOT_2PI).sum();
    let constant = (axes[0][0] * across).ln() - 2.0 * LOG_ROOT_2PI - densities;
    let (mut ends, mut step, mut last) = ([[-9.0, 9.0]; 2], 1.0, f64::NAN);
    loop {
        let counts = ends.map(|[from, to]: [f64; 2]| ((to - from) / step).ceil() + 1.0);
        if counts[0] * counts[1] > MOST_NODES {
            return Ok(None);
        }
        let (columns, count) = (counts[0] as usize, (counts[0] * counts[1]) as usize);
        let node =
            |i: usize| [ends[0][0] + step * (i % columns) as f64, ends[1][0] + step * (i / columns) as f64];
        let mut blocks = evaluate(&rows, count, |i| plus(mode, 1.0, apply(axes, node(i))), job)?;
        let top = blocks.iter().map(|block| block.value.largest()).fold(f64::MIN, f64::max);
        // The next grid reaches one step past the last node that counts, or farther if that was on the edge.
        let heavy = (0..count).filter(|i| blocks[i / LANES].value[i % LANES] > top - DROP).map(node);
        let extent =
            heavy.fold([[0.0f64; 2]; 2], |e, x| [0, 1].map(|i| [e[i][0].min(x[i]), e[i][1].max(x[i])]));
        let open = |i: usize, side: usize| extent[i][side].abs() > ends[i][side].abs() - 0.5 * step;
        if (0..4).any(|i| open(i / 2, i % 2)) {
            ends = [0, 1]
                .map(|i| [0, 1].map(|side| if open(i, side) { 1.5 * ends[i][side] } else { ends[i][side] }));
            continue;
        }
        blocks.retain(|block| block.value.largest() > top - DROP);
        let total: f64 = blocks.iter().map(|block| (block.value - top).exp().sum()).sum();
        let log_probability = constant + top + (total * step * step).ln();
        let change = (log_probability - last).abs();
        let rounding = 1e-12 * (1.0 + top.abs()) + 1e-15 * rows.len() as f64;
        if change
            <= job
                .settings
                .tolerance(super::TOLERANCES[1])
                .at(log_probability)
                .clamp(rounding, 1e-6f64.max(rounding))
        {
            let mut estimate = Estimate { log_probability, error: change + rounding, ..Estimate::default() };
            blocks.iter_mut().for_each(|block| block.value = (block.value - top).exp() / total);
            for row in rows.iter().filter(|_| job.wanted.moments || job.wanted.gradient) {
                let (marginal, slopes) = vectorised!(describe(row, mode, &blocks));
                estimate.marginals.push(marginal);
                estimate.slopes.push(slopes);
                job.watch.check()?;
            }
            return Ok(Some(estimate));
        }
        (ends, step, last) =
            (extent.map(|[from, to]| [from - 1.5 * step, to + 1.5 * step]), step / 1.6, log_probability);
    }
}

/// The mode of the factors given the box, by Newton's method, and the curvature there.
fn mode(rows: &[Row], job: &Job) -> Outcome<(Vector<2>, Square<2>)> {
    let assess = |factors: Vector<2>| {
        let start = (-0.5 * dot(factors, factors), scaled(factors, -1.0), diagonal(1.0), factors);
        rows.iter().fold(start, |(value, slope, bend, _), row| {
            let (log_mass, mean, variance) = row.law(factors);
            (
                value + log_mass,
                plus(slope, mean, row.slope),
                plus_outer(bend, 1.0 - variance, row.slope, row.slope),
                factors,
            )
        })
    };
    let mut best = assess([0.0; 2]);
    for _ in 0..50 {
        job.watch.check()?;
        let (value, slope, [[a, b], [_, d]], factors) = best;
        let step = scaled(apply([[d, -b], [-b, a]], slope), (a * d - b * b).recip());
        let mut trials = (0..8)
            .take_while(|_| dot(step, slope) > 1e-4)
            .map(|i| assess(plus(factors, 0.5f64.powi(i), step)));
        let Some(better) = trials.find(|trial| trial.0 > value) else { break };
        best = better;
    }
    Ok((best.3, best.2))
}

fn evaluate(rows: &[Row], count: usize, node: impl Fn(usize) -> Vector<2>, job: &Job) -> Outcome<Vec<Block>> {
    let block = |first: usize| {
        let factors = [0, 1].map(|axis| lanes!(i => node((first + i).min(count - 1))[axis]));
        let spare = lanes!(i => if first + i < count { 0.0 } else { f64::NEG_INFINITY });
        Block { factors, value: (factors[0] * factors[0] + factors[1] * factors[1]).fma(-0.5, spare) }
    };
    let mut blocks: Vec<Block> = (0..count).step_by(LANES).map(block).collect();
    for_each(blocks.chunks_mut(16), |blocks| {
        vectorised!({
            for row in rows.iter().filter(|row| !row.interval.is_free()) {
                for block in blocks.iter_mut() {
                    let (_, lower, upper) = row.bounds(block);
                    let (scaled, depth) = if row.interval.is_observed() {
                        (1.0.into(), lower * lower * 0.5)
                    } else {
                        tails().mass(lower, upper)
                    };
                    block.value += scaled.ln() - depth;
                }
                job.watch.check()?;
            }
            Ok(())
        })
    })?;
    Ok(blocks)
}

/// A coordinate's moments and densities at its bounds; the blocks now hold weights.
#[inline(always)]
fn describe(row: &Row, mode: Vector<2>, blocks: &[Block]) -> (Marginal, Slopes) {
    let centre = dot(row.slope, mode) + row.law(mode).1;
    let mut sums = [Lanes::ZERO; 4];
    for block in blocks.iter().filter(|_| !row.interval.is_observed()) {
        let (mean, lower, upper) = row.bounds(block);
        let (scaled, depth) =
            if row.interval.is_free() { (1.0.into(), Lanes::ZERO) } else { tails().mass(lower, upper) };
        let (lower, upper, scale) = (lower.max(-1e9), upper.min(1e9), scaled.recip() * DENSITY_AT_ZERO);
        let (left, right) =
            (lower.fma(lower * -0.5, depth).exp() * scale, upper.fma(upper * -0.5, depth).exp() * scale);
        let (shift, first) = (mean - centre, left - right);
        let second = shift.fma(first.fma(2.0, shift), lower * left - upper * right + 1.0);
        for (sum, value) in sums.iter_mut().zip([shift + first, second, left, right]) {
            *sum = value.fma(block.value, *sum);
        }
    }
    let [first, second, left, right] = sums.map(Lanes::sum);
    let variance = (second - first * first).max(0.0) * row.sd * row.sd;
    (
        Marginal { mean: (centre + first) * row.sd, variance, ..Marginal::default() },
        Slopes { lower: -left / row.sd, upper: right / row.sd },
    )
}
