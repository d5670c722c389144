//! Expectations of the user's products and sums. A sum is cut into pieces that each lie in one window, and a product needs
//! the windows of all its factors at once.

use super::errors::{unless_carried, STUDENT};
use super::tally::{Pooled, Tally, Weighted};
use super::unmet::{unmet, Seen, REACH};
use super::REPLICATES;
use crate::ep::rough::Spread;
use crate::estimate::Job;
use crate::failure::Outcome;
use crate::interval::Interval;
use crate::numeric::lanes::{flat, Lanes};
use crate::observable::{Join, Scaled, Tables, Term};

/// A coordinate's interval, and where its mass lies.
type Law<'a> = Box<dyn Fn(usize) -> (Interval, Spread) + Sync + 'a>;

pub struct Terms<'a> {
    /// In the tally's order: the number of a term, and those of its factors that share a window.
    pieces: Vec<(usize, Term)>,
    tables: Option<Tables>,
    law: Law<'a>,
    job: &'a Job<'a>,
}

impl<'a> Terms<'a> {
    /// Reserves the sums of the job's terms. Both functions take the coordinate of a factor.
    pub fn new(
        tally: &mut Tally,
        window: impl Fn(usize) -> usize,
        law: Law<'a>,
        job: &'a Job,
    ) -> Outcome<Self> {
        let (terms, mut pieces) = (job.wanted.terms, Vec::new());
        for (number, Term { join, factors }) in terms.iter().enumerate() {
            let mut factors = factors.clone();
            factors.sort_by_key(|factor| window(factor.at));
            for factors in factors.chunk_by(|a, b| *join == Join::Product || window(a.at) == window(b.at)) {
                tally.reserve_term(&Vec::from_iter(factors.iter().map(|factor| window(factor.at))));
                pieces.push((number, Term { join: *join, factors: factors.to_vec() }));
            }
        }
        let functions = job.wanted.functions.filter(|_| !pieces.is_empty());
        let tables =
            functions.map(|functions| Tables::new(functions, terms, |k| law(k).1.window(&law(k).0, REACH)));
        Ok(Self { pieces, tables: tables.transpose()?, law, job })
    }

    /// `row` gives a coordinate's draws, and the point from which they are measured.
    pub fn add<'b>(&self, weighted: &mut Weighted, row: impl Fn(usize) -> (&'b [Lanes], f64)) -> Outcome<()> {
        let Some(tables) = &self.tables else { return Ok(()) };
        for (number, (_, Term { join, factors })) in self.pieces.iter().enumerate() {
            let (sums, weights) = weighted.term(number);
            let weights = weights.map(flat);
            let mut values = vec![Scaled::exact(join.identity()); weights[0].len()];
            for (factor, seen) in factors.iter().zip(&mut sums.seen) {
                let (draws, origin) = row(factor.at);
                for ((value, x), &weight) in values.iter_mut().zip(flat(draws)).zip(weights[0]) {
                    let next = tables.value(factor, origin + x);
                    if weight > 0.0 {
                        seen.add(next);
                    }
                    *value = match join {
                        Join::Sum => Scaled::exact(value.value + next),
                        Join::Product => *value * Scaled::exact(next),
                    };
                }
                self.job.watch.check()?;
            }
            // Most values share a scale, and are added as they stand.
            for (sum, weights) in sums.values.iter_mut().zip(weights) {
                let mut weights = weights.iter();
                for run in values.chunk_by(|a, b| a.log_scale == b.log_scale) {
                    let add = |(sum, size): (f64, f64), (x, w): (&Scaled, &f64)| {
                        (sum + x.value * w, size + x.value.abs() * w)
                    };
                    let (value, size) = run.iter().zip(&mut weights).fold((0.0, 0.0), add);
                    *sum = *sum + Scaled { value, error: size, log_scale: run[0].log_scale };
                }
            }
        }
        Ok(())
    }

    /// `bias` bounds the shift in a coordinate's sampled law, in its standard deviations.
    pub fn expectations(&self, pooled: &Pooled, bias: impl Fn(usize) -> f64) -> Vec<Scaled> {
        (0..self.job.wanted.terms.len()).map(|term| self.expectation(term, pooled, &bias)).collect()
    }

    fn expectation(&self, term: usize, pooled: &Pooled, bias: &impl Fn(usize) -> f64) -> Scaled {
        let join = self.job.wanted.terms[term].join;
        let pieces = self.pieces.partition_point(|piece| piece.0 < term)
            ..self.pieces.partition_point(|piece| piece.0 <= term);
        let Some(tables) = self.tables.as_ref().filter(|_| !pieces.is_empty()) else {
            return Scaled::exact(join.identity());
        };
        // Each replicate's part of a piece's mean.
        let parts = |piece: usize, width: usize| {
            let (sums, window) = pooled.term(piece);
            Vec::from_iter(
                (0..REPLICATES).map(|r| sums[r].values[width] * Scaled::exact(window.factors[width][r])),
            )
        };
        let sizes =
            pieces.clone().flat_map(|piece| parts(piece, 0)).map(|part| part.log_scale + part.error.ln());
        let log_scale =
            Some(sizes.fold(f64::NEG_INFINITY, f64::max)).filter(|log| log.is_finite()).unwrap_or(0.0);

        // Of the term and of its absolute value: the mean, and how far leaving out each replicate would lower it.
        let (mut means, mut influences, mut narrow) = ([0.0; 2], [Lanes::ZERO; 2], 0.0);
        let (mut effective, mut seen, mut whole) =
            (f64::INFINITY, Vec::new(), Term { join, factors: Vec::new() });
        for piece in pieces {
            let ((sums, window), wide) = (pooled.term(piece), parts(piece, 0));
            let wide = Vec::from_iter(wide.iter().map(|part| part.at_scale(log_scale)));
            for (i, parts) in
                [crate::lanes!(r => wide[r].value), crate::lanes!(r => wide[r].error)].iter().enumerate()
            {
                means[i] += parts.sum();
                influences[i] += (*parts - window.shares * parts.sum()) / (-window.shares + 1.0);
            }
            narrow += parts(piece, 1).iter().map(|part| part.at_scale(log_scale).value).sum::<f64>();
            effective = effective.min(window.effective);
            seen.extend(Seen::merged(sums.iter().map(|sums| &sums.seen[..])));
            whole.factors.extend(&self.pieces[piece].1.factors);
        }
        // A ratio's bias of order 1 / draws adds up over the pieces, and the jackknife removes it.
        let ([value, size], kept) = (means, 1.0 - 1.0 / REPLICATES as f64);
        let [error, size_error] = influences.map(|each| STUDENT * ((each * each).sum() * kept).sqrt());
        // A function's sd is taken as a quarter of its range.
        let shifts = whole.factors.iter().zip(&seen).filter(|(factor, _)| bias(factor.at) > 0.0).map(
            |(factor, seen)| {
                bias(factor.at)
                    * if join == Join::Sum { 0.25 * seen.range() * (-log_scale).exp() } else { size }
            },
        );
        let error = error + (value - narrow).abs() + shifts.sum::<f64>() + 1e-11 * size;
        let error = unless_carried(error, size, size_error);
        let correction = if error.is_finite() { influences[0].sum() * kept } else { 0.0 };
        let size = Scaled { value: size, error: 0.0, log_scale };
        Scaled { value: value + correction, error, log_scale }
            + unmet(&whole, &seen, tables, &self.law, effective, size)
    }
}
