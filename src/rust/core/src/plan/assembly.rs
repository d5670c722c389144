//! Builds the estimate for a law from those for its pieces.

use crate::estimate::{Estimate, Job, Marginal, Slopes, Wanted};
use crate::failure::{check_size, Failure, Outcome};
use crate::interval::Interval;
use crate::numeric::sparse::places;
use crate::observable::{Factor, Scaled};
use faer::Mat;
use std::collections::BTreeMap;

pub struct Assembly<'a> {
    pub estimate: Estimate,
    job: Job<'a>,
    intervals: &'a [Interval],
}

impl<'a> Assembly<'a> {
    /// Refuses results that are too large to hold.
    pub fn check(n: usize, wanted: &Wanted) -> Outcome<()> {
        check_size("the covariance", n, if wanted.covariance { n } else { 0 })?;
        check_size("the draws", n, wanted.draws)
    }

    pub fn new(intervals: &'a [Interval], job: &Job<'a>) -> Outcome<Self> {
        let (wanted, n) = (&job.wanted, intervals.len());
        Self::check(n, wanted)?;
        let described = if wanted.moments || wanted.gradient { n } else { 0 };
        let estimate = Estimate {
            family: job.settings.family.unwrap_or_default(),
            log_probability: if wanted.complement { f64::NEG_INFINITY } else { 0.0 },
            log_volume: Some(0.0),
            marginals: vec![Marginal::default(); described],
            slopes: vec![Slopes::default(); described],
            slope_errors: vec![0.0; if wanted.in_matrix { n } else { 0 }],
            covariance: wanted.covariance.then(|| Mat::zeros(n, n)),
            draws: (wanted.draws > 0).then(|| Mat::zeros(wanted.draws, n)),
            expectations: wanted.terms.iter().map(|term| Scaled::exact(term.join.identity())).collect(),
            ..Estimate::default()
        };
        Ok(Self { estimate, job: *job, intervals })
    }

    /// Solves the coordinates `indices`, whose means are `offsets` (or zero), and takes in the result.
    /// They must be independent of what was solved before. `job` may want more than the whole does.
    pub fn solve(
        &mut self,
        indices: &[usize],
        offsets: &[f64],
        job: &Job,
        method: impl FnOnce(&[Interval], &Job) -> Outcome<Estimate>,
    ) -> Outcome<Estimate> {
        let offset = |place: usize| offsets.get(place).copied().unwrap_or(0.0);
        let place =
            if job.wanted.terms.is_empty() { Vec::new() } else { places(indices, self.intervals.len()) };
        let terms = job.map_factors(|f| {
            place[f.at].map(|at| Factor { at, shift: f.shift + f.scale * offset(at), ..*f })
        });
        let mut part = if offsets.is_empty() && indices.iter().copied().eq(0..self.intervals.len()) {
            method(self.intervals, &job.with_terms(&terms))?
        } else {
            let intervals: Vec<Interval> =
                indices.iter().enumerate().map(|(place, &k)| self.intervals[k].from(offset(place))).collect();
            method(&intervals, &job.with_terms(&terms))?
        };
        let wanted = &job.wanted;
        if part.log_probability == f64::NEG_INFINITY
            && (wanted.moments || wanted.gradient || wanted.draws > 0 || !terms.is_empty())
        {
            return Err(Failure::EmptyBox);
        }
        let whole = &mut self.estimate;
        let (log_probability, [old, new]) =
            join(whole.log_probability, part.log_probability, wanted.complement);
        let weighed = |weight: f64, error: f64| if weight > 0.0 { weight * error } else { 0.0 };
        // Independent random errors add in squares, and join the rest at the end.
        whole.log_probability = log_probability;
        whole.error = weighed(old, whole.error) + weighed(new, part.bias());
        whole.random_error = weighed(old, whole.random_error).hypot(weighed(new, part.random_error));
        whole.credit(&part);
        (whole.unreliable, whole.tree) = (whole.unreliable || part.unreliable, whole.tree.max(part.tree));
        whole.log_volume = whole.log_volume.zip(part.log_volume).map(|(a, b)| a + b);
        whole.volume_error += part.volume_error;
        whole.draw_bias = whole.draw_bias.max(part.draw_bias);
        whole.pool = [whole.pool, part.pool].into_iter().flatten().reduce(f64::min);
        for ((total, own), term) in whole.expectations.iter_mut().zip(&part.expectations).zip(&terms) {
            *total = term.join.apply(*total, *own);
        }
        whole.factor_slopes.extend(&part.factor_slopes);
        whole.entry_slopes = part.entry_slopes.take();
        part.pairs
            .iter_mut()
            .flat_map(|pair| &mut pair.coordinates)
            .for_each(|k| *k = indices[*k as usize] as u32);
        part.blocks.iter_mut().flat_map(|block| &mut block.coordinates).for_each(|k| *k = indices[*k]);
        if whole.pairs.is_empty() {
            std::mem::swap(&mut whole.pairs, &mut part.pairs);
        }
        whole.pairs.append(&mut part.pairs);
        whole.blocks.append(&mut part.blocks);
        // A method gives this only for the whole matrix.
        whole.in_matrix = whole.in_matrix.take().or(part.in_matrix.take());
        indices.iter().zip(&part.slope_errors).for_each(|(&k, &error)| whole.slope_errors[k] = error);
        for (place, &k) in indices.iter().enumerate() {
            if let (Some(marginal), Some(own)) = (whole.marginals.get_mut(k), part.marginals.get(place)) {
                *marginal = Marginal { mean: own.mean + offset(place), ..*own };
                whole.slopes[k] = part.slopes.get(place).copied().unwrap_or_default();
            }
            if let (Some(all), Some(own)) = (&mut whole.covariance, &part.covariance) {
                indices.iter().zip(own.col_as_slice(place)).for_each(|(&i, &value)| all[(i, k)] = value);
                job.watch.check()?;
            }
            if let (Some(all), Some(own)) = (&mut whole.draws, &part.draws) {
                all.col_as_slice_mut(k)
                    .iter_mut()
                    .zip(own.col_as_slice(place))
                    .for_each(|(x, own)| *x = own + offset(place));
                job.watch.check()?;
            }
        }
        Ok(part)
    }

    /// Takes in coordinates whose values are known: those that `value` gives.
    pub fn fix(&mut self, value: impl Fn(usize) -> Option<f64>) -> Outcome<()> {
        let whole = &mut self.estimate;
        for (k, value) in (0..self.intervals.len()).filter_map(|k| Some((k, value(k)?))) {
            whole.marginals.get_mut(k).into_iter().for_each(|marginal| marginal.mean = value);
            whole.draws.iter_mut().for_each(|draws| draws.col_as_slice_mut(k).fill(value));
        }
        let Some(functions) = self.job.wanted.functions else { return Ok(()) };
        for (total, term) in whole.expectations.iter_mut().zip(self.job.wanted.terms) {
            let mut points: BTreeMap<usize, Vec<f64>> = BTreeMap::new();
            for (factor, x) in term.factors.iter().filter_map(|factor| Some((factor, value(factor.at)?))) {
                points.entry(factor.function).or_default().push(factor.shift + factor.scale * x);
            }
            for (function, points) in points {
                *total = functions
                    .evaluate(function, &points)?
                    .into_iter()
                    .map(Scaled::exact)
                    .fold(*total, |a, b| term.join.apply(a, b));
            }
        }
        Ok(())
    }

    pub fn fix_observed(&mut self) -> Outcome<()> {
        let intervals = self.intervals;
        self.fix(|k| intervals[k].is_observed().then_some(intervals[k].lower))
    }

    pub fn finish(mut self) -> Estimate {
        self.estimate.error += self.estimate.random_error;
        self.estimate
    }
}

/// The log chance that two independent parts both stay inside or, as a `complement`, that either leaves. Also gives its
/// derivatives in theirs.
fn join(a: f64, b: f64, complement: bool) -> (f64, [f64; 2]) {
    if !complement {
        return (a + b, [1.0; 2]);
    }
    let (most, least) = (a.max(b), a.min(b));
    if most == f64::NEG_INFINITY {
        return (most, [0.0; 2]);
    }
    let either = most + ((least - most).exp() * -most.exp_m1()).ln_1p();
    (either, [(a - either).exp() * -b.exp_m1(), (b - either).exp() * -a.exp_m1()])
}
