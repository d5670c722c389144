//! Expectations. A sum is taken tile by tile, each with its own window. A product has the windows of all its factors.

use super::local::{around, Running};
use super::pilot::Pilot;
use super::proposal::{Cloud, Proposal};
use crate::ep::chain::Spread;
use crate::estimate::Job;
use crate::failure::Outcome;
use crate::interval::Interval;
use crate::methods::montecarlo::{common_log_scale, term_sum};
use crate::numeric::lanes::{flat, Lanes};
use crate::observable::{Factor, Functions, Join, Scaled, Tables, Term};
use crate::sampling::errors::STUDENT;
use crate::sampling::replicates::REPLICATES;
use crate::sampling::unmet::{unmet, Seen, REACH};
use std::ops::Range;

/// Factors of one term that share their weights: those of the wide and of the narrow windows.
struct Piece {
    term: usize,
    own: Term,
    windows: [Vec<Range<usize>>; 2],
}

/// One replicate's sums for a piece, under each window's weights.
#[derive(Clone)]
pub struct PieceSums {
    values: [Scaled; 2],
    weights: [f64; 2],
    squares: f64,
    seen: Vec<Seen>,
}

pub struct Terms<'a> {
    proposal: &'a Proposal<'a>,
    laws: Vec<(Interval, Spread)>,
    pieces: Vec<Piece>,
    tables: Tables,
    job: &'a Job<'a>,
}

impl<'a> Terms<'a> {
    /// The job's factors are numbered by place. `variances` are those given the observed values alone.
    pub fn new(
        proposal: &'a Proposal,
        (intervals, variances): (&[Interval], &[f64]),
        pilot: &Pilot,
        functions: &dyn Functions,
        job: &'a Job,
    ) -> Outcome<Self> {
        let each = intervals.iter().zip(variances).zip(&proposal.smoothed.approximation.mean);
        let laws: Vec<_> =
            each.map(|((own, v), &mean)| (*own, Spread { centre: own.clamp(mean), sd: v.sqrt() })).collect();
        let tables = Tables::new(functions, job.wanted.terms, |k| laws[k].1.window(&laws[k].0, REACH))?;
        let tile = |factor: &Factor| proposal.tiles.partition_point(|places| places.end <= factor.at);
        let mut pieces = Vec::new();
        for (term, Term { join, factors }) in job.wanted.terms.iter().enumerate() {
            let mut factors = factors.clone();
            factors.sort_by_key(|factor| factor.at);
            for factors in factors.chunk_by(|a, b| *join == Join::Product || tile(a) == tile(b)) {
                let windows =
                    [0, 1].map(|i| union(factors.iter().map(|own| around(pilot, tile(own))[i].clone())));
                pieces.push(Piece { term, own: Term { join: *join, factors: factors.to_vec() }, windows });
            }
        }
        Ok(Self { proposal, laws, pieces, tables, job })
    }

    pub fn empty(&self) -> Vec<PieceSums> {
        let each = self.pieces.iter().map(|piece| PieceSums {
            values: [Scaled::exact(0.0); 2],
            weights: [0.0; 2],
            squares: 0.0,
            seen: vec![Seen::NOTHING; piece.own.factors.len()],
        });
        each.collect()
    }

    pub fn add(&self, cloud: &Cloud, running: &Running, sums: &mut [PieceSums]) -> Outcome<()> {
        let row = |k: usize| (flat(cloud.row(k)), self.proposal.smoothed.approximation.mean[k]);
        for (piece, sums) in self.pieces.iter().zip(sums) {
            let weights = piece.windows.each_ref().map(|ranges| {
                let block =
                    |b: usize| ranges.iter().fold(Lanes::ZERO, |sum, tiles| sum + running.over(tiles, b));
                let logs = Vec::from_iter((0..cloud.blocks).map(block));
                Vec::from_iter(flat(&logs).iter().map(|log| log.exp()))
            });
            let values = term_sum(
                &piece.own,
                &self.tables,
                row,
                [&weights[0], &weights[1]],
                &mut sums.seen,
                self.job.watch,
            )?;
            for i in 0..2 {
                sums.values[i] = sums.values[i] + values[i];
                sums.weights[i] += weights[i].iter().sum::<f64>();
            }
            sums.squares += weights[0].iter().map(|weight| weight * weight).sum::<f64>();
        }
        Ok(())
    }

    pub fn expectation(&self, term: usize, replicates: &[Vec<PieceSums>]) -> Scaled {
        let numbers = Vec::from_iter((0..self.pieces.len()).filter(|&i| self.pieces[i].term == term));
        let join = self.job.wanted.terms[term].join;
        if numbers.is_empty() {
            return Scaled::exact(join.identity());
        }
        let sizes = numbers.iter().flat_map(|&i| replicates.iter().map(move |own| own[i].values[0]));
        let log_scale = common_log_scale(sizes);
        // The term and its size, each with every replicate's influence on it, and the term in the narrow windows.
        let (mut totals, mut influences, mut rough) = ([0.0; 2], [[0.0; REPLICATES]; 2], 0.0);
        let (mut effective, mut seen, mut whole) =
            (f64::INFINITY, Vec::new(), Term { join, factors: Vec::new() });
        for &i in &numbers {
            let sum =
                |part: &dyn Fn(&PieceSums) -> f64| replicates.iter().map(|own| part(&own[i])).sum::<f64>();
            let weight = sum(&|own| own.weights[0]);
            for (which, (total, influences)) in totals.iter_mut().zip(&mut influences).enumerate() {
                let part = |own: &PieceSums| {
                    let Scaled { value, error: size, .. } = own.values[0].at_scale(log_scale);
                    [value, size][which]
                };
                let mean = sum(&part) / weight;
                *total += mean;
                for (influence, own) in influences.iter_mut().zip(replicates) {
                    *influence += (part(&own[i]) - mean * own[i].weights[0]) / (weight - own[i].weights[0]);
                }
            }
            rough += sum(&|own| own.values[1].at_scale(log_scale).value) / sum(&|own| own.weights[1]);
            effective = effective.min(weight * weight / sum(&|own| own.squares));
            seen.extend(Seen::merged(replicates.iter().map(|own| &own[i].seen[..])));
            whole.factors.extend(&self.pieces[i].own.factors);
        }
        let ([value, size], count) = (totals, REPLICATES as f64);
        let [error, size_error] = influences
            .map(|own| STUDENT * (own.iter().map(|x| x * x).sum::<f64>() * (1.0 - 1.0 / count)).sqrt());
        // A ratio's bias of order 1 / draws adds up over the pieces, and the jackknife finds it.
        let correction = influences[0].iter().sum::<f64>() * (1.0 - 1.0 / count);
        // When a few draws carry a term, as in a long product, the replicates' spread says nothing.
        let error = if size_error <= 0.5 * size {
            error + (value - rough).abs() + 1e-11 * size
        } else {
            f64::INFINITY
        };
        let size = Scaled { value: size, error: 0.0, log_scale };
        Scaled { value: value + correction, error, log_scale }
            + unmet(&whole, &seen, &self.tables, |k| self.laws[k], effective, size)
    }
}

/// Of ranges whose ends never decrease.
fn union(ranges: impl Iterator<Item = Range<usize>>) -> Vec<Range<usize>> {
    let mut joined: Vec<Range<usize>> = Vec::new();
    for range in ranges {
        match joined.last_mut() {
            Some(last) if range.start <= last.end => last.end = range.end,
            _ => joined.push(range),
        }
    }
    joined
}
